//! A non-blocking client socket on nginx's event loop.
//!
//! The owner tries `read` and `write` whenever it likes. Once one of them has answered
//! `WouldBlock`, the callback runs when trying again may help; so read until that answer. A
//! connection still being made blocks both, and one that fails makes the next of them fail.
//!
//! A socket has no time-out. While it is not idle its owner must have a `Timer` pending, or a
//! request open, for an exiting worker to wait on.

mod address;

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd, OwnedFd};
use std::ptr::null_mut;
use std::rc::Rc;

use nginx_sys::*;

pub use self::address::Address;
use crate::nginx::core::panic::guard;
use crate::nginx::core::process;
use crate::nginx::{Status, bits};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    Stream,
    /// Each `write` sends one datagram, and each `read` takes one.
    Datagram,
}

/// An open socket. Dropping it closes it, even from inside its callback.
pub struct Socket(Rc<Inner>);

struct Inner {
    /// Null once closed.
    connection: Cell<*mut ngx_connection_t>,
    on_ready: Box<dyn Fn()>,
}

impl Socket {
    /// Starts to connect. `on_ready` runs only from events, never inside a method of the socket,
    /// and sometimes with nothing to do.
    pub fn connect(
        address: &Address,
        transport: Transport,
        on_ready: impl Fn() + 'static,
    ) -> io::Result<Self> {
        let descriptor = open(address, transport)?;
        // SAFETY: a plain field of the live cycle.
        let log = unsafe { (*process::cycle()).log };
        // SAFETY: the connection takes over the descriptor, and `Inner::close` gives both back
        // before `data` dangles.
        unsafe {
            let c = ngx_get_connection(descriptor.as_raw_fd(), log);
            if c.is_null() {
                return Err(io::Error::other("worker_connections are not enough"));
            }
            let _ = descriptor.into_raw_fd();
            let socket =
                Self(Rc::new(Inner { connection: c.into(), on_ready: Box::new(on_ready) }));
            (*c).data = Rc::as_ptr(&socket.0).cast_mut().cast();
            for event in [(*c).read, (*c).write] {
                (*event).handler = Some(ready);
                (*event).log = log;
            }
            watch(c)?;
            Ok(socket)
        }
    }

    /// `Ok(0)` is the end of a stream.
    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        // SAFETY: the buffer has room for the length given.
        self.transfer(
            |c| c.read,
            |fd| unsafe { libc::recv(fd, buffer.as_mut_ptr().cast(), buffer.len(), 0) },
        )
    }

    /// Returns how many of the bytes were taken.
    pub fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        // SAFETY: the slice holds the length given. nginx ignores SIGPIPE.
        self.transfer(
            |c| c.write,
            |fd| unsafe { libc::send(fd, bytes.as_ptr().cast(), bytes.len(), 0) },
        )
    }

    /// An exiting worker closes an idle socket, at once if it is exiting already. `read` and
    /// `write` then fail with `ConnectionAborted`, as they do after `worker_shutdown_timeout`.
    pub fn set_idle(&self, idle: bool) {
        if idle && process::is_exiting() {
            self.0.close();
        } else if self.is_open() {
            // SAFETY: the connection is ours.
            unsafe { bits::connection::set_idle(self.0.connection.get(), idle.into()) };
        }
    }

    /// False once an exiting worker has closed it.
    pub fn is_open(&self) -> bool {
        !self.0.connection.get().is_null()
    }

    fn transfer(
        &self,
        event: fn(&ngx_connection_t) -> *mut ngx_event_t,
        mut call: impl FnMut(ngx_socket_t) -> isize,
    ) -> io::Result<usize> {
        let c = self.0.connection.get();
        // SAFETY: a connection that is not null is ours.
        let Some((fd, event)) = unsafe { c.as_ref() }.map(|c| (c.fd, event(c))) else {
            return Err(io::Error::new(ErrorKind::ConnectionAborted, "the worker is exiting"));
        };
        loop {
            if let Ok(count) = usize::try_from(call(fd)) {
                return Ok(count);
            }
            let error = io::Error::last_os_error();
            match error.kind() {
                ErrorKind::Interrupted => {}
                // SAFETY: the connection and its event are ours.
                ErrorKind::WouldBlock => unsafe {
                    bits::event::set_ready(event, 0);
                    watch(c)?;
                    return Err(error);
                },
                _ => return Err(error),
            }
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Inner {
    fn close(&self) {
        let c = self.connection.replace(null_mut());
        if !c.is_null() {
            // SAFETY: the connection is ours, and this takes its events out of nginx's queues.
            unsafe { ngx_close_connection(c) };
        }
    }
}

/// Connects without `ngx_event_connect_peer`, which keeps the cause of a failure to its log.
fn open(address: &Address, transport: Transport) -> io::Result<OwnedFd> {
    let kind = if transport == Transport::Stream { libc::SOCK_STREAM } else { libc::SOCK_DGRAM };
    // SAFETY: the descriptor is new and ours; each pointer goes with its length.
    unsafe {
        let fd = libc::socket(address.family(), kind | libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC, 0);
        if fd < 0 {
            return Err(io::Error::last_os_error());
        }
        let descriptor = OwnedFd::from_raw_fd(fd);
        if transport == Transport::Stream && !address.is_unix() {
            let on: libc::c_int = 1;
            let size = size_of_val(&on) as socklen_t;
            libc::setsockopt(
                fd,
                libc::IPPROTO_TCP,
                libc::TCP_NODELAY,
                (&raw const on).cast(),
                size,
            );
        }
        let (address, length) = address.raw();
        if libc::connect(fd, address, length) != 0 {
            let error = io::Error::last_os_error();
            if error.raw_os_error() != Some(libc::EINPROGRESS) {
                return Err(error);
            }
        }
        Ok(descriptor)
    }
}

/// Asks for the events that are not ready. Under `poll` and `select` it also silences the others.
///
/// # Safety
/// The connection must be open.
unsafe fn watch(c: *mut ngx_connection_t) -> io::Result<()> {
    // SAFETY: an open connection has both events.
    let codes =
        unsafe { [ngx_handle_read_event((*c).read, 0), ngx_handle_write_event((*c).write, 0)] };
    if codes.map(Status) == [Status::NGX_OK; 2] {
        return Ok(());
    }
    Err(io::Error::other("the event loop refused the socket"))
}

unsafe extern "C" fn ready(event: *mut ngx_event_t) {
    // SAFETY: an event's data is its connection, whose data is an `Inner` that a `Socket` owns.
    // Our count outlasts a drop inside the callback.
    let inner = unsafe {
        let c = (*event).data.cast::<ngx_connection_t>();
        Rc::increment_strong_count((*c).data.cast::<Inner>());
        let inner = Rc::from_raw((*c).data.cast::<Inner>());
        if bits::connection::close(c) != 0 || watch(c).is_err() {
            inner.close();
        }
        inner
    };
    guard((), move || (inner.on_ready)());
}

pub use process::worker_connections as capacity;
