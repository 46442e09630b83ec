//! Reads `cache_director_status` and `cache_status_header`.

use super::StatusPage;
use crate::nginx::upstream::UpstreamHandlers;
use crate::nginx::{Conf, ConfResult};

pub fn read_status(conf: &mut Conf) -> ConfResult {
    let is_set = std::mem::replace(&mut conf.location::<StatusPage>().is_status, true);
    conf.once(is_set)?;
    conf.set_content_handler::<StatusPage>();
    if conf.main::<StatusPage>().is_none() {
        *conf.main::<StatusPage>() = Some(UpstreamHandlers::learn(conf)?);
    }
    Ok(())
}

pub fn read_header(conf: &mut Conf) -> ConfResult {
    let is_set = conf.location::<StatusPage>().header.is_some();
    conf.once(is_set)?;
    let name = conf.arguments()[0];
    if name.is("on") || name.0.is_empty() || !name.0.iter().all(|byte| (b' '..=b'~').contains(byte))
    {
        return Err(name.invalid("cache name", "printable ASCII such as edge-1 or $hostname"));
    }
    let name = if name.is("off") { None } else { Some(conf.complex_value(name)?) };
    conf.location::<StatusPage>().header = Some(name);
    Ok(())
}
