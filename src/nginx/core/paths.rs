//! Where the files of a configuration belong, and the log that it will write to.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nginx_sys::*;

use crate::nginx::{Conf, Log, bytes};

impl Conf {
    /// Where state belongs: in a prefix given with `-p`, or else beside the built-in temp paths.
    pub fn state_folder(&self) -> PathBuf {
        // SAFETY: the cycle outlives its parser.
        let prefix = Path::new(OsStr::from_bytes(unsafe { bytes((*(*self.raw()).cycle).prefix) }));
        let built_in =
            |path: &'static std::ffi::CStr| Path::new(OsStr::from_bytes(path.to_bytes()));
        match built_in(NGX_HTTP_PROXY_TEMP_PATH).parent() {
            Some(folder) if prefix == built_in(NGX_PREFIX) => prefix.join(folder),
            _ => prefix.into(),
        }
    }

    /// The `error_log` of the configuration being read. It is open once zones are prepared.
    pub fn coming_log(&self) -> Log<'static> {
        // SAFETY: the log is part of the cycle, which lives as long as the configuration.
        unsafe { Log::from_raw(&raw mut (*(*self.raw()).cycle).new_log) }
    }
}
