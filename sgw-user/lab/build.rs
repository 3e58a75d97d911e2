//! Passes on where `sgw-datapath` has built the BPF objects, for the benchmark's load generator.

fn main() -> Result<(), std::env::VarError> {
    let objects = std::env::var("DEP_SGW_BPF_OBJECTS")?;
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-env=SGW_BPF_OBJECTS={objects}");
    Ok(())
}
