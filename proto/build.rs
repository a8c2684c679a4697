//! Builds the services with protox, so that no `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let files = ["public/dadtkv.proto", "public/admin.proto", "internal/peer.proto"];
    for file in files {
        println!("cargo::rerun-if-changed={file}");
    }
    let mut descriptors = protox::compile(files, ["public", "internal"])?;
    // A released struct cannot gain a field, so `wire::StampRefusal` has the later fields of this one.
    let messages = descriptors.file.iter_mut().flat_map(|file| &mut file.message_type);
    messages.filter(|message| message.name() == "BadStamp").for_each(|message| message.field.truncate(3));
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
