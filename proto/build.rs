//! Builds the services with protox, so that no `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let files = ["public/dadtkv.proto", "public/admin.proto", "internal/peer.proto"];
    for file in files {
        println!("cargo::rerun-if-changed={file}");
    }
    let descriptors = protox::compile(files, ["public", "internal"])?;
    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .type_attribute(".dadtkv.v1.ServerInfo", "#[non_exhaustive]")
        .compile_fds(descriptors)?;
    let mut public = protox::Compiler::new(["public"])?;
    let public = public.include_source_info(true).open_files(&files[..2])?.encode_file_descriptor_set();
    std::fs::write(std::path::Path::new(&std::env::var("OUT_DIR")?).join("public.bin"), public)?;
    Ok(())
}
