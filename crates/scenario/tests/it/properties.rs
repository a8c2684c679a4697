//! What holds for any input. The seed is fixed, so a failure comes back on every run.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use dadtkv_core::Transaction;
use dadtkv_scenario::{Command, Plan, Server, Tier, limits};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::folder::{BASE, Folder};

const SCRIPT: &str = "T (\"a\",“é”) (<\"c\",10>,\"d\",-20)\nW 500\nS # note\n";

/// A good file with a few pieces cut out or put in, which gets further into a parser than noise does.
fn damaged(good: String) -> impl Strategy<Value = Vec<u8>> {
    const PIECES: &[&str] = &[
        "",
        "\"",
        "“",
        "”",
        "(",
        ")",
        "<",
        ">",
        ",",
        ".",
        "#",
        ":",
        "/",
        "\\",
        "[",
        "−",
        " ",
        "\t",
        "\r",
        "\n",
        "0",
        "99999999999",
        "上",
        "\u{301}",
        "\u{200b}",
        "\u{feff}",
        "\u{1b}",
        "\u{85}",
        "\u{2028}",
    ];
    let piece = prop_oneof![4 => select(PIECES).prop_map(Vec::from), 1 => vec(any::<u8>(), 0..4)];
    vec((any::<Index>(), 0..4_usize, piece), 0..6).prop_map(move |edits| {
        let mut bytes = good.clone().into_bytes();
        for (at, cut, piece) in edits {
            let at = at.index(bytes.len());
            bytes.splice(at..bytes.len().min(at + cut), piece);
        }
        bytes
    })
}

fn is_safe_to_print(text: &str) -> bool {
    text.chars().all(|c| c == '\n' || !c.is_control())
}

fn command() -> impl Strategy<Value = Command> {
    let key = "[^\"“”„\\p{Cc}]{0,8}|[ ,#()<>é\\\\]{1,4}";
    let transaction = (vec(key, 0..4), btree_map(key, any::<i64>(), 0..4)).prop_map(|(reads, writes)| {
        let reading = reads.into_iter().fold(Transaction::new(), Transaction::read);
        writes.into_iter().fold(reading, |transaction, (key, value)| transaction.write(key, value))
    });
    prop_oneof![
        4 => transaction.prop_map(Command::Transact),
        1 => (0..=limits::DURATION_MS).prop_map(|ms| Command::Wait(Duration::from_millis(ms))),
        1 => Just(Command::Status),
    ]
}

fn servers() -> impl Strategy<Value = Vec<Server>> {
    let host = prop_oneof![
        "[a-z][a-z0-9-]{0,8}(\\.[a-z]{2,3})?",
        any::<u32>().prop_map(|bits| Ipv4Addr::from(bits).to_string()),
        any::<u128>().prop_map(|bits| format!("[{}]", Ipv6Addr::from(bits))),
    ];
    btree_map(1..=u16::MAX, ("[a-zA-Zé_][a-z0-9._-]{0,8}", host), 2..8).prop_map(|by_port| {
        let servers = by_port.into_iter().zip([Tier::Lm, Tier::Tm].into_iter().cycle());
        servers
            .map(|((port, (name, host)), tier)| Server {
                name: format!("{name}-{port}"),
                tier,
                host,
                port,
                partition: None,
            })
            .collect()
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_files_give_a_plan_or_problems_that_are_safe_to_print(
        configuration in damaged(format!("{BASE}T 9:05:00\nF 3 N C F (TM1,TM2)(LM1.TM1)\nF 4 P P N\nL 5 TM1 * 30 50\nX 6 TM2 mid-seal\n")),
        script in prop_oneof![4 => damaged(SCRIPT.to_owned()), 1 => vec(any::<u8>(), 0..200)],
    ) {
        let folder = Folder::new();
        folder.write("idle.txt", script);
        let shown = match folder.scenario(configuration) {
            Ok(scenario) => Plan::new(&scenario).to_string(),
            Err(problems) => problems.to_string(),
        };
        prop_assert!(is_safe_to_print(&shown), "{shown:?}");
    }

    #[test]
    fn printed_commands_read_back(commands in vec(command(), 1..6)) {
        let text: String = commands.iter().map(|command| format!("{command}\n")).collect();
        prop_assert_eq!(Folder::new().script(text)?.commands, commands);
    }

    #[test]
    fn printed_servers_read_back(servers in servers()) {
        let text: String = servers.iter().map(|server| format!("{server}\n")).collect();
        let cluster = Folder::new().cluster(&text)?;
        prop_assert_eq!(cluster.servers(), servers);
        prop_assert_eq!(cluster.to_string(), text);
    }
}
