//! Any bytes as the identity file of a data directory, both bare and followed by their right checksum.
//!
//! A server starts only on a file with a right checksum that names its own seat, and then has exactly the
//! servers of its configuration. It never changes the directory.

#![no_main]

use std::sync::LazyLock;

use dadtkv_fuzz::assert_printable;
use dadtkv_storage::simulation::MemoryDisk;
use dadtkv_storage::{Directory, Journal};
use dadtkv_transport::{Error, Member, Server, Tier};
use serde_json::{Value, json};
use tokio::runtime::{Builder, Runtime};

const SEATS: [(&str, Tier); 3] = [("TM1", Tier::Tm), ("TM2", Tier::Tm), ("LM1", Tier::Lm)];

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_io().build().expect("a runtime can be made"));

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let with_checksum =
        |json: &[u8]| [json, format!("\ncrc32 {:08x}\n", crc32fast::hash(json)).as_bytes()].concat();
    if starts(bytes) {
        assert!((0..bytes.len()).any(|length| with_checksum(&bytes[..length]) == bytes));
    }
    // Serde also takes a struct as an array, and skips unknown fields that a `Value` cannot hold.
    if starts(&with_checksum(bytes))
        && let Ok(Value::Object(identity)) = serde_json::from_slice(bytes)
    {
        assert!(identity["format"] == 1 || identity["format"] == 2);
        assert!(identity["seat"]["name"] == json!("TM1") || identity["seat"][0] == json!("TM1"));
    }
});

/// Whether TM1 starts on a directory with this identity file. It only binds a port, and talks to nobody.
fn starts(file: &[u8]) -> bool {
    let disk = MemoryDisk::new(0);
    let directory = Directory::in_memory(disk.clone());
    Journal::create(&directory).expect("the disk is empty");
    disk.replace_file("identity", Some(file));
    let before = disk.files();

    let members = SEATS.map(|(name, tier)| Member::new(name, tier, "127.0.0.1:0"));
    let server = RUNTIME.block_on(Server::in_directory("TM1", members.to_vec(), directory));
    assert!(disk.files() == before, "the directory was changed");
    match &server {
        Ok(server) => {
            let roster = server.roster();
            assert_eq!((roster.name(server.id()), roster.tm_count(), roster.lm_count()), ("TM1", 2, 1));
            assert!(
                members
                    .iter()
                    .all(|member| roster.id(&member.name).map(|id| roster.member(id)) == Some(member))
            );
        }
        Err(
            error @ (Error::DamagedIdentity { .. }
            | Error::UnknownFormat { .. }
            | Error::OtherMember { .. }
            | Error::OtherServers { .. }),
        ) => assert_printable(error),
        Err(error) => panic!("this does not blame the identity: {error}"),
    }
    server.is_ok()
}
