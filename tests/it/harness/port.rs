//! Ports that stay a test's own while its servers are down.
//!
//! Binding port 0 would not do: the system may give a killed server's port to any outgoing connection. So
//! these lie below that range, and lock files share them out among all test processes.

use std::fs::File;
use std::net::Ipv4Addr;
use std::ops::Range;

use tokio::net::TcpSocket;

/// These ports lie above the demo's ports, and below those that `control run` takes in place of colliding ones.
const NUMBERS: Range<u16> = 12_000..20_000;

pub(crate) struct Port {
    pub(crate) number: u16,
    _lock: File,
}

impl Port {
    pub(crate) fn claim() -> Port {
        let locks = std::env::temp_dir().join(format!("dadtkv-ports-{}", rustix::process::getuid().as_raw()));
        std::fs::create_dir_all(&locks).unwrap();
        let try_claim = |number: u16| {
            let lock = File::create(locks.join(number.to_string())).unwrap();
            (lock.try_lock().is_ok() && is_free(number)).then_some(Port { number, _lock: lock })
        };
        NUMBERS.into_iter().find_map(try_claim).expect("some port is free")
    }
}

/// The socket never listens. If it did, a child that another test is just starting could hold the port
/// through its copy.
fn is_free(number: u16) -> bool {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind((Ipv4Addr::LOCALHOST, number).into()).is_ok()
}
