//! Builds the services with protox, so that no `protoc` is needed.

/// The messages that have gained fields, each with how many it was released with. A released struct cannot gain a field, so
/// the module `wire` reads and writes the later ones.
const RELEASED_FIELDS: [(&str, usize); 4] = [("BadStamp", 3), ("Call", 2), ("Answer", 3), ("TmStatus", 12)];

/// The messages whose structs can gain fields.
const UNRELEASED: [&str; 19] = [
    "DiscoverRequest",
    "DiscoverResponse",
    "ServerInfo",
    "ExecuteRequest",
    "ExecuteResponse",
    "Bounds",
    "Query",
    "ReadSet",
    "Page",
    "ListRequest",
    "ListResponse",
    "Expiry",
    "Lifetime",
    "WatchRequest",
    "WatchResponse",
    "Commit",
    "WatchCommand",
    "WatchAnswer",
    "WatchEnd",
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let files =
        ["public/dadtkv.proto", "public/admin.proto", "public/discovery.proto", "internal/peer.proto"];
    for file in files {
        println!("cargo::rerun-if-changed={file}");
    }
    let mut descriptors = protox::compile(files, ["public", "internal"])?;
    for message in descriptors.file.iter_mut().flat_map(|file| &mut file.message_type) {
        if let Some((_, field_count)) = RELEASED_FIELDS.iter().find(|(name, _)| *name == message.name()) {
            message.field.truncate(*field_count);
        }
    }
    let open = |builder: tonic_prost_build::Builder, name: &&str| {
        builder.type_attribute(format!(".dadtkv.v1.{name}"), "#[non_exhaustive]")
    };
    UNRELEASED
        .iter()
        .fold(tonic_prost_build::configure().bytes(".").btree_map("."), open)
        .compile_fds(descriptors)?;
    let mut public = protox::Compiler::new(["public"])?;
    let public = public.include_source_info(true).open_files(&files[..3])?.encode_file_descriptor_set();
    std::fs::write(std::path::Path::new(&std::env::var("OUT_DIR")?).join("public.bin"), public)?;
    Ok(())
}
