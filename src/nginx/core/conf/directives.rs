//! The module's directives as data: a record of those that each block has, and a way to read one that
//! the configuration does not spell out.

use nginx_sys::*;

use super::{Arg, Conf, ConfResult, SourcePos};
use crate::nginx::{Feature, bytes, string};

/// A directive as it was read.
pub struct Line {
    pub name: Arg,
    pub arguments: Vec<Arg>,
    pub place: SourcePos,
}

impl Line {
    pub fn is_off(&self) -> bool {
        self.arguments.first().is_some_and(|word| word.is("off"))
    }
}

/// The module that keeps the record.
pub struct Lines;

impl Feature for Lines {
    type Main = Vec<&'static Line>;
    type Server = ();
    /// The block's own lines. They are not merged.
    type Location = Vec<&'static Line>;
    type State = ();
}

impl Conf {
    /// Adds the directive being read to the record.
    pub(in crate::nginx) fn record_directive(&mut self) -> ConfResult {
        let line = Line { name: self.name(), arguments: self.arguments(), place: self.position() };
        let line = self.keep(line)?;
        self.main::<Lines>().push(line);
        self.location::<Lines>().push(line);
        Ok(())
    }

    /// Reads a directive of any HTTP module into the current block, as if it stood at `place`.
    ///
    /// The directive must be valid in that block, take these arguments and open no block. Its module
    /// must not have merged the block yet.
    pub fn imply(&mut self, place: SourcePos, name: &str, arguments: &[Vec<u8>]) -> ConfResult {
        let (module, command) = self.find_directive(name).ok_or_else(|| {
            place.error(format!("this needs an nginx that has the directive \"{name}\""))
        })?;
        // SAFETY: a command's `conf` is the offset of an array in the context, which has a place for
        // every HTTP module. The copy of the file outlives the parser that points to it.
        let outcome = unsafe {
            let arrays = std::ptr::from_ref(self.blocks()).byte_add(command.conf);
            let settings = *(*arrays.cast::<*mut *mut std::ffi::c_void>()).add(module.ctx_index);
            let mut file = *self.parser().conf_file;
            (file.file.name, file.line) = (string(place.file), place.line);
            let mut parser = ngx_conf_t { conf_file: &mut file, ..*self.raw() };
            Self(&mut parser).read_directive(module, name, arguments, settings)
        };
        outcome.map_err(|_| {
            let arguments = crate::nginx::Text(&arguments.join(&b' ')).to_string();
            place.error(format!("cannot apply the implied \"{name} {arguments}\""))
        })
    }

    fn find_directive(
        &self,
        name: &str,
    ) -> Option<(&'static ngx_module_t, &'static ngx_command_t)> {
        // SAFETY: the cycle lists its modules, which are static, as their commands are. Those end
        // with one that has no name.
        unsafe {
            let cycle = &*self.parser().cycle;
            let modules = std::slice::from_raw_parts(cycle.modules, cycle.modules_n);
            let modules = modules.iter().map(|&module| &*module);
            modules
                .filter(|it| it.type_ == NGX_HTTP_MODULE as usize && !it.commands.is_null())
                .find_map(|module| {
                    let commands = (0..).map(|index| &*module.commands.add(index));
                    let mut commands = commands.take_while(|command| command.name.len != 0);
                    Some((module, commands.find(|it| bytes(it.name) == name.as_bytes())?))
                })
        }
    }

    /// The name of the location being merged; empty for any other block.
    pub fn location_name(&self) -> Arg {
        // SAFETY: the name is in the configuration's pool.
        Arg(unsafe { bytes((*self.core_location()).name) })
    }
}
