//! Bodies on their way from one request to another's client, by reference.
//!
//! A [`Chunk`] points into the pool or the open file of the request that it came from. That request
//! must be kept until the [`Outbox`] says that everything taken from it `is_sent`.

use std::collections::VecDeque;
use std::ops::Range;
use std::ptr::null_mut;

use nginx_sys::*;

use crate::nginx::http::filter::{Chain, NextBody};
use crate::nginx::{Failed, Request, Result, Status, bits};

/// A stretch of a body.
pub struct Chunk(Source);

enum Source {
    File(*mut ngx_file_t, Range<off_t>),
    /// A buffer on loan: its upstream reuses it once it has been marked as read.
    Memory(*mut ngx_buf_t),
}

impl Chunk {
    pub fn length(&self) -> u64 {
        match &self.0 {
            Source::File(_, span) => (span.end - span.start) as u64,
            // SAFETY: a buffer on loan is alive.
            &Source::Memory(buffer) => unsafe { size(buffer) },
        }
    }

    fn is_in_memory(&self) -> bool {
        matches!(self.0, Source::Memory(_))
    }
}

/// # Safety
/// The buffer must be alive.
unsafe fn size(buffer: *const ngx_buf_t) -> u64 {
    // SAFETY: the caller vouches for the buffer.
    unsafe {
        if (*buffer).pos.is_null() {
            ((*buffer).file_last - (*buffer).file_pos) as u64
        } else {
            (*buffer).last.offset_from_unsigned((*buffer).pos) as u64
        }
    }
}

/// The chunks that a request has produced and nobody has taken.
#[derive(Default)]
pub struct Inbox {
    chunks: VecDeque<Chunk>,
    /// A second description of the file last seen. nginx keeps a file's thread task in it, and
    /// one thread may be writing the file while another reads it for the client.
    file: Option<*mut ngx_file_t>,
}

impl Inbox {
    /// Takes in what the request's body filter was given; returns whether that ends the response.
    pub fn receive(&mut self, request: &Request, chain: Chain) -> Result<bool> {
        let mut ended = false;
        // SAFETY: the chain is alive, and its buffers are ours to mark as read.
        unsafe {
            for link in std::iter::successors(chain.0.as_ref(), |link| link.next.as_ref()) {
                let buffer = link.buf;
                ended |= bits::buffer::last_buf(buffer) != 0;
                if bits::buffer::in_file(buffer) != 0 {
                    let file = self.describe(request, &*(*buffer).file)?;
                    self.add_file(file, (*buffer).file_pos..(*buffer).file_last);
                    ((*buffer).file_pos, (*buffer).pos) = ((*buffer).file_last, (*buffer).last);
                } else if (*buffer).pos < (*buffer).last {
                    self.chunks.push_back(Chunk(Source::Memory(buffer)));
                }
            }
        }
        Ok(ended)
    }

    fn describe(&mut self, request: &Request, file: &ngx_file_t) -> Result<*mut ngx_file_t> {
        // SAFETY: our descriptions are in the request's pool, which keeps their files open.
        unsafe {
            if let Some(known) = self.file.filter(|&known| (*known).fd == file.fd) {
                return Ok(known);
            }
            let own = request.pool().zeroed::<ngx_file_t>()?;
            ((*own).fd, (*own).name, (*own).log) = (file.fd, file.name, file.log);
            Ok(*self.file.insert(own))
        }
    }

    fn add_file(&mut self, file: *mut ngx_file_t, span: Range<off_t>) {
        match self.chunks.back_mut() {
            Some(Chunk(Source::File(last, it))) if *last == file && it.end == span.start => {
                it.end = span.end;
            }
            _ if span.is_empty() => {}
            _ => self.chunks.push_back(Chunk(Source::File(file, span))),
        }
    }

    pub fn take(&mut self) -> Option<Chunk> {
        self.chunks.pop_front()
    }

    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    /// Whether the file still has the bytes that it had, as far as shows without reading it.
    pub fn is_intact(&self) -> bool {
        self.chunks.iter().all(|chunk| match &chunk.0 {
            // SAFETY: the file is open, and zeros are a valid `stat`.
            Source::File(file, span) => unsafe {
                let mut found: libc::stat = std::mem::zeroed();
                libc::fstat((**file).fd, &mut found) == 0 && found.st_size >= span.end
            },
            Source::Memory(_) => true,
        })
    }

    pub fn holds_memory(&self) -> bool {
        self.chunks.back().is_some_and(Chunk::is_in_memory)
    }
}

enum Sent {
    /// One of our buffers, to be reused once the client has it.
    Own(*mut ngx_buf_t),
    /// A loan, to be given back once the client has all before it.
    Loan(*mut ngx_buf_t),
}

/// What is being sent to the client.
#[derive(Default)]
pub struct Outbox {
    /// Not yet passed to the filters.
    ready: Vec<ngx_chain_t>,
    /// Kept back until `release`, as is everything added meanwhile.
    held: Option<Vec<*mut ngx_buf_t>>,
    sent: VecDeque<Sent>,
    /// How many entries have left `sent`.
    settled: u64,
    spare: Vec<*mut ngx_buf_t>,
    /// The loan that the newest buffers point into.
    borrowed: Option<*mut ngx_buf_t>,
    /// Never changed, as nothing shows when the filters are done with an empty buffer.
    flush: Option<*mut ngx_buf_t>,
    /// Whether nothing has been queued since the last flush.
    is_flushed: bool,
}

/// A point in the response.
#[derive(Clone, Copy)]
pub struct Mark(u64);

/// Buffers to pass to the filters, which may call back into their sender.
#[must_use]
pub struct Batch(Vec<ngx_chain_t>);

impl Outbox {
    fn add(&mut self, client: &Request) -> Result<*mut ngx_buf_t> {
        let buffer = self.spare.pop().map_or_else(|| client.pool().allocate(1), Ok)?;
        // SAFETY: the buffer is in the client's pool, and no filter holds it.
        unsafe { buffer.write_bytes(0, 1) };
        match &mut self.held {
            Some(held) => held.push(buffer),
            None => self.queue(buffer),
        }
        Ok(buffer)
    }

    fn queue(&mut self, buffer: *mut ngx_buf_t) {
        self.ready.push(ngx_chain_t { buf: buffer, next: null_mut() });
        self.sent.push_back(Sent::Own(buffer));
        self.is_flushed = false;
    }

    pub fn add_text(&mut self, client: &Request, text: &[u8]) -> Result {
        let text = client.pool().copy(text)?.as_ptr_range();
        let buffer = self.add(client)?;
        // SAFETY: the buffer is ours, and the text is in the client's pool.
        unsafe {
            ((*buffer).pos, (*buffer).last) = (text.start.cast_mut(), text.end.cast_mut());
            bits::buffer::set_memory(buffer, 1);
        }
        Ok(())
    }

    /// Adds the bytes of a chunk at these offsets within it.
    pub fn add_part(&mut self, client: &Request, chunk: &Chunk, part: Range<u64>) -> Result {
        if part.is_empty() || part.end > chunk.length() {
            return Err(Failed);
        }
        // SAFETY: the part is inside the chunk, whose request outlives its sending.
        unsafe {
            match chunk.0 {
                Source::File(file, Range { start, .. }) => {
                    let buffer = self.add(client)?;
                    (*buffer).file = file;
                    (*buffer).file_pos = start + part.start as off_t;
                    (*buffer).file_last = start + part.end as off_t;
                    bits::buffer::set_in_file(buffer, 1);
                }
                Source::Memory(loan) => {
                    let (start, length) = (part.start as usize, (part.end - part.start) as usize);
                    let bytes = std::slice::from_raw_parts((*loan).pos.add(start), length);
                    if self.held.is_some() {
                        // The upstream could not go on without its buffer.
                        return self.add_text(client, bytes);
                    }
                    let buffer = self.add(client)?;
                    self.borrowed = Some(loan);
                    (*buffer).pos = bytes.as_ptr().cast_mut();
                    (*buffer).last = (*buffer).pos.add(length);
                    bits::buffer::set_memory(buffer, 1);
                    bits::buffer::set_recycled(buffer, bits::buffer::recycled(loan));
                    bits::buffer::set_flush(buffer, bits::buffer::flush(loan));
                }
            }
        }
        Ok(())
    }

    /// Gives a chunk back to its request, once any part of it that was added has been sent.
    pub fn finish_with(&mut self, chunk: Chunk) {
        match chunk.0 {
            Source::Memory(loan) if self.borrowed.take() == Some(loan) => {
                self.sent.push_back(Sent::Loan(loan));
            }
            // SAFETY: a buffer on loan is alive.
            Source::Memory(loan) => unsafe { (*loan).pos = (*loan).last },
            Source::File(..) => {}
        }
    }

    /// Keeps back what is added from now on.
    pub fn hold(&mut self) {
        self.held.get_or_insert_default();
    }

    pub fn is_holding(&self) -> bool {
        self.held.is_some()
    }

    pub fn release(&mut self) {
        self.held.take().into_iter().flatten().for_each(|buffer| self.queue(buffer));
    }

    /// Has the filters send what they are collecting.
    pub fn flush(&mut self, client: &Request) -> Result {
        if std::mem::replace(&mut self.is_flushed, true) {
            return Ok(());
        }
        let buffer = self.flush.map_or_else(|| client.pool().zeroed(), Ok)?;
        // SAFETY: the buffer is in the client's pool.
        unsafe { bits::buffer::set_flush(buffer, 1) };
        self.flush = Some(buffer);
        self.ready.push(ngx_chain_t { buf: buffer, next: null_mut() });
        Ok(())
    }

    /// Ends the response.
    pub fn end(&mut self, client: &Request) -> Result {
        if self.ready.last().is_none_or(|link| Some(link.buf) == self.flush) {
            self.ready.push(ngx_chain_t { buf: client.pool().zeroed()?, next: null_mut() });
        }
        let last = self.ready.last().ok_or(Failed)?.buf;
        // SAFETY: the buffer is ours, and no filter has seen it.
        unsafe {
            bits::buffer::set_last_buf(last, 1);
            bits::buffer::set_last_in_chain(last, 1);
        }
        Ok(())
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Whether some request is still waiting to have a buffer back. One that has ended marks its
    /// buffers as neither recycled nor to be flushed, and the filters may keep those until more come.
    pub fn has_awaited_loans(&self) -> bool {
        self.sent.iter().any(|sent| match *sent {
            // SAFETY: a buffer on loan is alive.
            Sent::Loan(it) => unsafe { bits::buffer::recycled(it) | bits::buffer::flush(it) != 0 },
            Sent::Own(_) => false,
        })
    }

    pub fn batch(&mut self) -> Batch {
        Batch(std::mem::take(&mut self.ready))
    }

    /// Takes note of what the client has got, and gives loans back.
    pub fn settle(&mut self) {
        // SAFETY: our buffers are in the client's pool, and a loan's request is still kept.
        unsafe {
            while let Some(sent) = self.sent.front() {
                match *sent {
                    Sent::Own(buffer) if size(buffer) != 0 => return,
                    Sent::Own(buffer) => self.spare.push(buffer),
                    Sent::Loan(loan) => (*loan).pos = (*loan).last,
                }
                self.sent.pop_front();
                self.settled += 1;
            }
        }
    }

    /// The point after everything added so far.
    pub fn mark(&self) -> Mark {
        Mark(self.settled + self.sent.len() as u64)
    }

    /// Whether nothing refers any more to what was added before the mark.
    ///
    /// That our buffer has been read is not enough: a filter that needs a file's bytes in memory
    /// passes on a buffer of its own, which still names the file for `sendfile`.
    pub fn is_sent(&self, client: &Request, mark: Mark) -> bool {
        self.settled >= mark.0 && self.held.is_none() && client.filters_hold_nothing()
    }
}

impl Batch {
    /// An empty batch asks the filters to send what they hold.
    pub fn send(mut self, client: &Request, next: NextBody) -> Status {
        let chain = self.0.iter_mut().rev().fold(null_mut(), |next, link| {
            link.next = next;
            std::ptr::from_mut(link)
        });
        // SAFETY: filters copy the links that they keep.
        next.call(client, unsafe { Chain::from_raw(chain) })
    }
}
