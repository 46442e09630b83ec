//! Declaring a zone as `proxy_cache_path` does, and starting without its folder.

use std::ffi::CStr;

use nginx_sys::*;

use super::{CACHING_MODULES, Zone};
use crate::nginx::core::conf::Arg;
use crate::nginx::{Conf, ConfError, ConfResult, Failed, bytes, string};

impl Conf {
    /// Reads `proxy_cache_path` with these arguments, and lets the other protocols' variables name
    /// the zone too.
    pub fn declare_zone(&mut self, arguments: &[Vec<u8>]) -> ConfResult {
        let proxy = self.module_named(CACHING_MODULES[0])?;
        // SAFETY: an HTTP module has a place among the main settings.
        let settings =
            |module: &ngx_module_t| unsafe { *self.blocks().main_conf.add(module.ctx_index) };
        // SAFETY: these are the directive's own settings.
        unsafe { self.read_directive(proxy, "proxy_cache_path", arguments, settings(proxy)) }?;
        // SAFETY: a `*_cache_path` directive's offset is that of its module's array of zones.
        unsafe {
            let zones = |module: &ngx_module_t| {
                let command = find_command(module, |name| name.ends_with(b"_cache_path"))?;
                Ok::<_, Failed>(settings(module).byte_add((*command).offset).cast::<ngx_array_t>())
            };
            let declared = (*zones(proxy)?).as_slice::<*mut ngx_http_file_cache_t>();
            let zone = *declared.last().ok_or(Failed)?;
            for module in CACHING_MODULES[1..].iter().filter_map(|it| self.module_named(it).ok()) {
                let place = ngx_array_push(zones(module)?).cast::<*mut ngx_http_file_cache_t>();
                *place.as_mut().ok_or(Failed)? = zone;
            }
        }
        Ok(())
    }

    pub(in crate::nginx) fn module_named(&self, name: &CStr) -> ConfResult<&'static ngx_module_t> {
        // SAFETY: the cycle lists its modules, each of which is static and has a name.
        let found = unsafe {
            let cycle = &*self.parser().cycle;
            let modules = std::slice::from_raw_parts(cycle.modules, cycle.modules_n);
            modules.iter().map(|&module| &*module).find(|it| CStr::from_ptr(it.name) == name)
        };
        found.ok_or_else(|| format!("this needs an nginx built with {name:?}").into())
    }

    /// # Safety
    /// The directive must take these arguments and these settings.
    pub(in crate::nginx) unsafe fn read_directive(
        &self,
        module: &ngx_module_t,
        name: &str,
        arguments: &[Vec<u8>],
        settings: *mut std::ffi::c_void,
    ) -> ConfResult {
        let mut words = vec![string(self.pool().copy(name.as_bytes())?)];
        for argument in arguments {
            words.push(string(self.pool().copy(argument)?));
        }
        let command = find_command(module, |found| found == name.as_bytes())?;
        // SAFETY: the directive sees a copy of the parser, whose words are in the configuration's pool.
        unsafe {
            let (elts, nelts) = (words.as_mut_ptr().cast(), words.len());
            let mut args = ngx_array_t { elts, nelts, ..std::mem::zeroed() };
            let mut parser = ngx_conf_t { args: &mut args, ..*self.raw() };
            let refusal = (*command).set.ok_or(Failed)?(&mut parser, command, settings);
            if refusal.is_null() { Ok(()) } else { Err(ConfError::Logged) }
        }
    }

    /// Keeps nginx from creating the zone's folder, which it would refuse to start without.
    ///
    /// The path leaves the cycle's list until `ngx_create_paths` has run, and is back for the cache
    /// manager once shared memory has been prepared.
    pub fn leave_folder_alone(&mut self, zone: Zone) -> ConfResult {
        // SAFETY: the cycle outlives its parser.
        let (paths, path) = (unsafe { &raw mut (*self.parser().cycle).paths }, zone.fields().path);
        // SAFETY: the array holds pointers to paths, and nothing else refers to it.
        unsafe {
            let listed: &mut [*mut ngx_path_t] = (*paths).as_slice_mut();
            let Some(at) = listed.iter().position(|&it| it == path) else { return Ok(()) };
            listed[at..].rotate_left(1);
            (*paths).nelts -= 1;
        }
        let put_back = move |_, _| {
            // SAFETY: the array is still the cycle's, and the path is in its pool.
            let place = unsafe { ngx_array_push(paths).cast::<*mut ngx_path_t>().as_mut() };
            place.map(|place| *place = path).ok_or_else(|| "out of memory".to_owned())
        };
        self.shared(&format!("folder:{}", Arg(zone.name())), 0, put_back).map(drop)
    }
}

fn find_command(
    module: &ngx_module_t,
    is_wanted: impl Fn(&[u8]) -> bool,
) -> Result<*mut ngx_command_t, Failed> {
    // SAFETY: a module's static array of commands ends with one that has no name.
    unsafe {
        let commands = (0..).map(|index| module.commands.add(index));
        let mut commands = commands.take_while(|&command| (*command).name.len != 0);
        commands.find(|&command| is_wanted(bytes((*command).name))).ok_or(Failed)
    }
}
