//! The running worker process.

use std::thread::{Builder, JoinHandle};

use nginx_sys::*;

use crate::nginx::{Feature, bytes};

/// A feature's `http` settings; `None` outside a worker, or without an `http` block.
pub fn main<F: Feature>() -> Option<&'static F::Main> {
    // SAFETY: a worker keeps its cycle for life, and the slot's index names an `F::Main`.
    unsafe {
        if ![NGX_PROCESS_WORKER, NGX_PROCESS_SINGLE].contains(&(ngx_process as u32)) {
            return None;
        }
        let http = *(*ngx_cycle).conf_ctx.add(ngx_http_module.index);
        let http = http.cast::<ngx_http_conf_ctx_t>().as_ref()?;
        (*http.main_conf.add(F::slot().position())).cast::<F::Main>().as_ref()
    }
}

/// This worker's number, from 0. A respawned worker gets its predecessor's.
#[inline]
pub fn number() -> usize {
    // SAFETY: set once, before the worker's event loop starts.
    unsafe { ngx_worker }
}

/// Whether this worker is finishing its last requests, after a reload or before a stop.
pub fn is_exiting() -> bool {
    // SAFETY: plain integers that this process's main thread and signal handler set.
    unsafe { ngx_exiting != 0 || ngx_terminate != 0 }
}

/// Whether this is `nginx -t` or `nginx -s`, which must leave a running server's files alone.
pub fn is_checking() -> bool {
    // SAFETY: set once, from the command line.
    unsafe { ngx_test_config != 0 || ngx_process == NGX_PROCESS_SIGNALLER as ngx_uint_t }
}

/// Unix time in milliseconds, as of this turn of the event loop.
#[inline]
pub fn unix_millis() -> u64 {
    let now = ngx_timeofday();
    now.sec as u64 * 1000 + now.msec as u64
}

/// Milliseconds on a clock that never steps back and that all workers share.
#[inline]
pub fn monotonic_millis() -> u64 {
    // SAFETY: a plain integer that only this thread writes.
    unsafe { ngx_current_msec as u64 }
}

/// Starts a thread for blocking work. It gets no signals, which are the event loop's, and may
/// call nothing of nginx but `Log::main`.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<JoinHandle<()>> {
    // SAFETY: both sets are filled before they are read, and the mask is put back.
    unsafe {
        let (mut all, mut before) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_BLOCK, &all, &mut before);
        let thread = Builder::new().name(name.into()).stack_size(256 << 10).spawn(work);
        libc::pthread_sigmask(libc::SIG_SETMASK, &before, std::ptr::null_mut());
        thread
    }
}

/// Whether an error means that this process is out of descriptors or memory.
pub fn is_shortage(error: &std::io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM))
}

/// Whether another process of this id exists. The master reaps a dead worker at once.
pub fn is_other_process(id: u32) -> bool {
    // SAFETY: signal 0 sends nothing.
    let exists = || unsafe { libc::kill(id as libc::pid_t, 0) } == 0;
    // After a reload that changes `user`, old and new workers may not signal each other.
    let is_foreign = || std::io::Error::last_os_error().raw_os_error() == Some(libc::EPERM);
    id != process_id() && (exists() || is_foreign())
}

pub fn process_id() -> u32 {
    // SAFETY: set once, when the process starts.
    unsafe { nginx_sys::ngx_pid as u32 }
}

/// The version built for, which is the only one that loads the module.
pub fn nginx_version() -> &'static str {
    NGINX_VERSION.to_str().unwrap_or_default()
}

/// `$hostname`.
pub fn hostname() -> &'static [u8] {
    // SAFETY: a worker keeps its cycle for life.
    unsafe { bytes((*ngx_cycle).hostname) }
}
