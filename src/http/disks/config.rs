//! Reads `cache_disks` and `cache_disk_select`.
//!
//! Pools, cache zones and the directives that use them may stand in any order, so names are
//! resolved only once the whole `http` block has been read.

use std::cell::OnceCell;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use super::{Count, Disk, DiskPool, Disks, MAX_DISKS, ProbeSettings, Selection, probe};
use crate::nginx::cache::Zone;
use crate::nginx::core::conf::Arg;
use crate::nginx::core::parameters::parse_last_wins;
use crate::nginx::core::shared::Contents;
use crate::nginx::core::{clock, process};
use crate::nginx::{Conf, ConfResult};
use crate::policy::disks::health::{self, Condition, Health};
use crate::policy::placement::{MAX_WEIGHT, Member};

const DEFAULT_PROBE: ProbeSettings = ProbeSettings {
    interval: Duration::from_secs(1),
    timeout: Duration::from_secs(2),
    passes: 2,
    writes: true,
};

pub(super) fn read_pool(conf: &mut Conf) -> ConfResult {
    let (name, place) = (conf.arguments()[0], conf.position());
    if name.is("off") || conf.main::<Disks>().pools.iter().any(|pool| pool.name.0 == name.0) {
        return Err(format!("the pool name \"{name}\" is taken, choose another").into());
    }

    let (mut disks, mut probe) = (Vec::new(), None);
    conf.read_block(|conf| {
        if conf.name().is("disk") {
            let disk = read_disk(conf, name, &disks)?;
            disks.push(disk);
        } else if conf.name().is("probe") {
            conf.once(probe.is_some())?;
            probe = Some(read_probe(conf)?);
        } else {
            return Err(conf.name().invalid("directive", "\"disk\" or \"probe\""));
        }
        Ok(())
    })?;
    if disks.is_empty() {
        return Err(place.error(format!("pool \"{name}\" is empty, add \"disk ZONE;\" to it")));
    }

    let members = disks.iter().map(|disk| Member::new(disk.name.0, disk.weight)).collect();
    let pool =
        conf.keep(DiskPool { name, disks, members, probe: probe.unwrap_or(DEFAULT_PROBE) })?;
    conf.main::<Disks>().pools.push(pool);
    Ok(())
}

fn read_disk(conf: &mut Conf, pool: Arg, others: &[Disk]) -> ConfResult<Disk> {
    let arguments = conf.arguments();
    let Some((&name, parameters)) = arguments.split_first() else {
        return Err("\"disk\" names no zone, use \"disk ZONE;\"".into());
    };
    if others.iter().any(|disk| disk.name.0 == name.0) {
        return Err(format!("duplicate disk \"{name}\", list it once and give it a weight").into());
    }
    if name.is("off") {
        return Err(name.invalid("disk name", "another, as this one turns the cache off"));
    }
    if others.len() == MAX_DISKS {
        return Err(format!("pool \"{pool}\" has over {MAX_DISKS} disks, split it").into());
    }

    let usage = "weight=N, ready=PATH or down";
    let [weight, ready, down] = parse_last_wins(parameters, ["weight=", "ready=", "down"], usage)?;
    let weight = weight.map_or(Ok(1), |it| it.number("weight", 1..=MAX_WEIGHT.into()))? as u32;
    let (ready, down) = (ready.map(|it| conf.path(it)), down.is_some());

    let id = format!("disk:{}:{pool}:{name}", pool.0.len());
    let (label, flag) = (probe::label(pool, name), ready.clone().filter(|_| !down));
    let health = conf.shared(&id, health::WORDS, move |words, contents| {
        if contents == Contents::Fresh {
            Health(words).start(clock::unix_seconds());
        }
        if flag.as_ref().is_some_and(|flag| !process::is_checking() && !flag.exists())
            && Health(words).change(|_| true, Condition::NotReady, clock::unix_seconds())
        {
            probe::announce(&label, Condition::NotReady, None);
        }
        Ok(())
    })?;
    let counters = conf.counters(&id, Count::Errors as usize + 1)?;
    Ok(Disk {
        name,
        place: conf.position(),
        weight,
        ready,
        down,
        zone: OnceCell::new(),
        health,
        counters,
    })
}

fn read_probe(conf: &Conf) -> ConfResult<ProbeSettings> {
    let names = ["interval=", "timeout=", "passes=", "off"];
    let usage = "interval=TIME, timeout=TIME, passes=N or off";
    let [interval, timeout, passes, off] = parse_last_wins(&conf.arguments(), names, usage)?;
    let time = |value: Arg, what: &str| match value.duration(what)? {
        time if time < Duration::from_millis(10) => Err(value.invalid(what, "10ms or more")),
        time => Ok(time),
    };
    Ok(ProbeSettings {
        interval: interval.map_or(Ok(DEFAULT_PROBE.interval), |it| time(it, "interval"))?,
        timeout: timeout.map_or(Ok(DEFAULT_PROBE.timeout), |it| time(it, "timeout"))?,
        passes: passes.map_or(Ok(DEFAULT_PROBE.passes), |it| {
            it.number("passes", 1..=1_000_000).map(|n| n as u32)
        })?,
        writes: off.is_none(),
    })
}

pub(super) fn read_selection(conf: &mut Conf) -> ConfResult {
    let already_set = conf.location::<Disks>().selection.is_some();
    conf.once(already_set)?;
    let selection = match conf.arguments()[..] {
        [word] if word.is("off") => None,
        [pool_name, key] => {
            let (place, key) = (conf.position(), conf.complex_value(key)?);
            Some(conf.keep(Selection { pool_name, place, pool: OnceCell::new(), key })?)
        }
        _ => return Err("a key is missing, use \"cache_disk_select POOL KEY\"".into()),
    };
    conf.main::<Disks>().selections.extend(selection);
    conf.location::<Disks>().selection = Some(selection);
    Ok(())
}

/// Finds each disk's cache zone and each `cache_disk_select`'s pool.
pub(super) fn resolve(conf: &mut Conf) -> ConfResult {
    let pools = conf.main::<Disks>().pools.clone();
    let zones = conf.cache_zones();
    for disk in pools.iter().flat_map(|pool| &pool.disks) {
        resolve_disk(conf, disk, &zones)?;
    }
    for Selection { pool_name: name, place, pool, .. } in &conf.main::<Disks>().selections {
        let found = pools.iter().find(|pool| pool.name.0 == name.0).ok_or_else(|| {
            place.error(format!("unknown pool \"{name}\", declare it with \"cache_disks\""))
        })?;
        pool.get_or_init(|| found);
    }
    Ok(())
}

fn resolve_disk(conf: &Conf, disk: &Disk, zones: &[Zone]) -> ConfResult {
    let name = disk.name;
    let zone = zones.iter().find(|zone| zone.name() == name.0).ok_or_else(|| {
        disk.place.error(format!(
            "unknown cache zone \"{name}\", declare it with \"proxy_cache_path ... \
             keys_zone={name}:SIZE\""
        ))
    })?;
    if let Some(ready) = &disk.ready
        && let Some(cache) = zones.iter().find(|it| real(ready).starts_with(real(it.path())))
    {
        return Err(disk.place.error(format!(
            "the ready file {ready:?} is inside the cache path {:?}, where nginx would delete it; \
             put it beside that folder",
            cache.path()
        )));
    }
    if let Some(ready) = disk.ready.as_ref().filter(|it| process::is_checking() && !it.exists()) {
        conf.warn(
            disk.place,
            format_args!("the ready file {ready:?} is missing, create it to use disk \"{name}\""),
        );
    }
    if zone.uses_temp_path() {
        conf.warn(
            disk.place,
            format_args!(
                "cache zone \"{name}\" lacks \"use_temp_path=off\", so each response is written \
                 elsewhere and then copied to its disk; add that to its \"proxy_cache_path\""
            ),
        );
    }
    disk.zone.get_or_init(|| *zone);
    Ok(())
}

/// Resolves symbolic links and `..`, like `realpath`, in a path whose end need not exist yet.
fn real(path: &Path) -> PathBuf {
    let mut real = std::env::current_dir().unwrap_or_default();
    for part in path.components() {
        match part {
            Component::ParentDir => _ = real.pop(),
            part => real.push(part),
        }
        real = real.canonicalize().unwrap_or(real);
    }
    real
}
