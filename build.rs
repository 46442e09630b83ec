//! Without the `nginx` feature the crate is plain Rust, and there is nothing to generate.

#[cfg(feature = "nginx")]
#[path = "src/build/mod.rs"]
mod shim;

fn main() -> std::io::Result<()> {
    println!("cargo::rerun-if-changed=build.rs");
    #[cfg(feature = "nginx")]
    shim::build()?;
    Ok(())
}
