//! Lets another thread wake the event loop.

use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use nginx_sys::*;

use crate::nginx::core::panic::guard;
use crate::nginx::core::process;
use crate::nginx::{Status, bits};

/// The end that any thread may ring.
pub struct Notifier(UnixStream);

struct Listener {
    socket: UnixStream,
    on_ring: Box<dyn Fn()>,
}

impl Notifier {
    /// Has `on_ring` run on the event loop after one or more rings, for the rest of the worker's
    /// life. It takes one of `worker_connections`, and does not keep an exiting worker alive.
    pub fn new(on_ring: impl Fn() + 'static) -> io::Result<Self> {
        let (ringer, socket) = UnixStream::pair()?;
        ringer.set_nonblocking(true)?;
        socket.set_nonblocking(true)?;
        let listener = Box::leak(Box::new(Listener { socket, on_ring: Box::new(on_ring) }));
        // SAFETY: a plain field of the live cycle.
        let log = unsafe { (*process::cycle()).log };
        // SAFETY: the listener and its descriptor are never freed. As with nginx's own channel to
        // the master, the flag exempts the connection from being closed or counted as a leak.
        unsafe {
            let c = ngx_get_connection(listener.socket.as_raw_fd(), log);
            let c = c.as_mut().ok_or(io::Error::other("worker_connections are not enough"))?;
            c.data = std::ptr::from_mut(listener).cast();
            ((*c.read).log, (*c.write).log) = (log, log);
            (*c.read).handler = Some(heard);
            bits::event::set_channel(c.read, 1);
            bits::connection::set_idle(c, 1);
            if Status(ngx_handle_read_event(c.read, 0)) != Status::NGX_OK {
                return Err(io::Error::other("the event loop refused the socket"));
            }
        }
        Ok(Self(ringer))
    }

    pub fn ring(&self) {
        self.notify();
    }

    pub fn notify(&self) {
        // A full socket has rung already.
        _ = (&self.0).write(&[0]);
    }
}

unsafe extern "C" fn heard(event: *mut ngx_event_t) {
    // SAFETY: an event's data is its connection, whose data is the listener.
    let listener = unsafe { &*(*(*event).data.cast::<ngx_connection_t>()).data.cast::<Listener>() };
    let mut rings = [0; 256];
    let closed = loop {
        match (&listener.socket).read(&mut rings) {
            Ok(count) if count == rings.len() => {}
            outcome => break matches!(outcome, Ok(0)),
        }
    };
    // SAFETY: the event is alive. Left ready, it is silenced under `poll` and `select`.
    unsafe {
        bits::event::set_ready(event, closed.into());
        ngx_handle_read_event(event, 0);
    }
    guard((), &listener.on_ring);
}
