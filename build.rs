//! Builds the C shim through which Rust reaches nginx's bit fields.
//!
//! bindgen misplaces some bit fields on some nginx versions, so the C compiler does the access.
//! Each `*.bits` file under `src/nginx` lists fields as `MODULE | C TYPE | FIELD ...`, and becomes
//! `nginx::bits::MODULE::{field, set_field}`. Each `*.c` file there is compiled as it is.

fn main() -> std::io::Result<()> {
    println!("cargo::rerun-if-changed=build.rs");
    #[cfg(feature = "nginx")]
    shim::build()?;
    Ok(())
}

#[cfg(feature = "nginx")]
mod shim {
    use std::collections::{BTreeMap, BTreeSet};
    use std::path::{Path, PathBuf};
    use std::{env, fs, io};

    /// The first release of each series whose interface the code tells apart.
    const RELEASES: [(&str, u32); 3] =
        [("nginx_1_23", 1_023_000), ("nginx_1_27_3", 1_027_003), ("nginx_1_30", 1_030_000)];

    /// Field names by Rust module and C type.
    type Fields = BTreeMap<(String, String), BTreeSet<String>>;

    pub fn build() -> io::Result<()> {
        announce_nginx();

        let mut compiler = cc::Build::new();
        let mut fields = Fields::new();
        println!("cargo::rerun-if-changed=src/nginx");
        for path in files(Path::new("src/nginx"))? {
            match path.extension().and_then(|extension| extension.to_str()) {
                Some("bits") => read_fields(&fs::read_to_string(&path)?, &mut fields),
                Some("c") => _ = compiler.file(path),
                _ => {}
            }
        }

        let out = PathBuf::from(variable("OUT_DIR"));
        let (c, rust) = accessors(&fields);
        fs::write(out.join("bits.c"), c)?;
        fs::write(out.join("bits.rs"), rust)?;
        compiler
            .file(out.join("bits.c"))
            .includes(env::split_paths(&variable("DEP_NGINX_INCLUDE")))
            .flag("-fvisibility=hidden")
            .flag("-Wno-unused-parameter")
            .compile("cache_director_shim");
        Ok(())
    }

    /// Offers `cfg(nginx_1_23)` and `cfg(ngx_feature = "threads")` for the nginx built against.
    fn announce_nginx() {
        let version: u32 = variable("DEP_NGINX_VERSION_NUMBER").parse().expect("a version number");
        assert!(version >= 1_022_000, "cache-director needs nginx 1.22 or later");
        for (name, since) in RELEASES {
            println!("cargo::rustc-check-cfg=cfg({name})");
            if version >= since {
                println!("cargo::rustc-cfg={name}");
            }
        }
        println!("cargo::rustc-check-cfg=cfg(ngx_feature, values(any()))");
        for feature in variable("DEP_NGINX_FEATURES").split(',') {
            println!("cargo::rustc-cfg=ngx_feature=\"{feature}\"");
        }
    }

    fn variable(name: &str) -> String {
        env::var(name).unwrap_or_else(|_| panic!("cargo did not set {name}"))
    }

    fn files(folder: &Path) -> io::Result<Vec<PathBuf>> {
        let mut found = Vec::new();
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            if path.is_dir() { found.extend(files(&path)?) } else { found.push(path) }
        }
        found.sort();
        Ok(found)
    }

    fn read_fields(text: &str, fields: &mut Fields) {
        for line in text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
            let [module, c_type, names] = line.split('|').map(str::trim).collect::<Vec<_>>()[..]
            else {
                panic!("expected MODULE | C TYPE | FIELD ...: {line}");
            };
            let known = fields.entry((module.into(), c_type.into())).or_default();
            known.extend(names.split_whitespace().map(String::from));
        }
    }

    fn accessors(fields: &Fields) -> (String, String) {
        let mut c =
            String::from("#include <ngx_config.h>\n#include <ngx_core.h>\n#include <ngx_http.h>\n");
        let mut rust = String::new();
        for ((module, c_type), names) in fields {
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
