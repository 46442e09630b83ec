//! What time series need of nginx and the system: streamed replies, and signs of life.

mod location;
mod output;
pub mod stream;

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

/// A time in whole seconds, as nginx spells it. Unlike milliseconds, it may have months and years.
pub fn parse_seconds(text: &[u8]) -> Option<u64> {
    // SAFETY: nginx only reads the string.
    unsafe { nginx_sys::ngx_parse_time(&mut super::string(text), 1) }.try_into().ok()
}
