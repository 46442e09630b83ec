//! Reads `cache_director`.

use super::Director;
use crate::nginx::core::conf::{self, Arg, SourcePos};
use crate::nginx::core::parameters;
use crate::nginx::{Conf, ConfResult};

/// One `cache_director`. The directives that it stands for check most of the values.
pub struct ShortForm {
    pub pool: Arg,
    pub slice: Option<Arg>,
    pub prefetch: Option<Arg>,
    pub valid: Option<Arg>,
    pub key: Option<Arg>,
    pub memory: Option<Arg>,
    pub place: SourcePos,
}

pub(super) fn read(conf: &mut Conf) -> ConfResult {
    let is_set = conf.location::<Director>().short_form.is_some();
    conf.once(is_set)?;
    let words = conf.arguments();
    let (pool, place) = (words[0], conf.position());
    if pool.is("off") {
        if let Some(word) = words.get(1) {
            return Err(word.invalid("parameter", "\"off\" alone"));
        }
        conf.location::<Director>().short_form = Some(None);
        return Ok(());
    }

    let [slice, prefetch, valid, key, memory] =
        parameters::parse(&words[1..], ["slice=", "prefetch=", "valid=", "key=", "memory="])?;
    let size = |word: Option<Arg>, what| -> ConfResult<_> {
        let Some(word) = word.filter(|it| !it.is("off")) else { return Ok(None) };
        Ok((word.size(what)? > 0).then_some(word))
    };
    let (slice, memory) = (size(slice, "slice size")?, size(memory, "memory size")?);
    if prefetch.is_some() && slice.is_none() {
        return Err("\"prefetch=\" needs slices, add \"slice=1m\" or remove it".into());
    }
    if let Some(time) = valid.filter(|time| conf::parse_seconds(time.0).is_none()) {
        return Err(time.invalid("lifetime", "a time such as 10m or 30d"));
    }
    let short_form = ShortForm { pool, slice, prefetch, valid, key, memory, place };
    conf.location::<Director>().short_form = Some(Some(conf.keep(short_form)?));
    Ok(())
}
