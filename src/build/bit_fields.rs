//! Generates the C accessors through which Rust reaches nginx's bit fields.
//!
//! bindgen misplaces some bit fields on some nginx versions, so the C compiler does the access.
//! Each `*.bits` file under `src/nginx` lists fields as `MODULE | C TYPE | FIELD ...`, and becomes
//! `nginx::bits::MODULE::{field, set_field}`.

use std::collections::{BTreeMap, BTreeSet};

/// Field names by Rust module and C type.
#[derive(Default)]
pub struct BitFields(BTreeMap<(String, String), BTreeSet<String>>);

impl BitFields {
    pub fn read(&mut self, text: &str) {
        for [module, c_type, names] in text.lines().filter_map(super::columns) {
            let known = self.0.entry((module.into(), c_type.into())).or_default();
            known.extend(names.split_whitespace().map(String::from));
        }
    }

    /// The C functions, and their declarations in Rust.
    pub fn accessors(&self) -> (String, String) {
        let (mut c, mut rust) = (String::new(), String::new());
        for ((module, c_type), names) in &self.0 {
            rust += &format!("pub mod {module} {{ unsafe extern \"C\" {{\n");
            for name in names {
                let symbol = format!("cache_director_{module}_{name}");
                c += &format!(
                    "unsigned {symbol}(const {c_type} *p) {{ return p->{name}; }}\n\
                     void {symbol}_set({c_type} *p, unsigned v) {{ p->{name} = v; }}\n"
                );
                rust += &format!(
                    "#[link_name = \"{symbol}\"] \
                     pub fn {name}(p: *const nginx_sys::{c_type}) -> u32;\n\
                     #[link_name = \"{symbol}_set\"] \
                     pub fn set_{name}(p: *mut nginx_sys::{c_type}, value: u32);\n"
                );
            }
            rust += "} }\n";
        }
        (c, rust)
    }
}
