//! Which changes of members may begin, and what a late step does.

use dadtkv_core::identity::MemberId;
use dadtkv_core::lease::{Batch, Command, LeaseTable, Nonce};
use dadtkv_core::membership::{Amendment, Group, Motion, Newcomer, Objection, Role};
use dadtkv_core::{Generation, PartitionId, ServerId, TmId};

const TMS: Group = Group::Tms(PartitionId(0));

fn tm(index: u16) -> ServerId {
    ServerId::Tm(TmId(index))
}

fn motion(adds: bool, removes: Option<u16>) -> Motion {
    let newcomer = Newcomer { name: "new".into(), address: "a:1".into(), directory: None };
    Motion { group: TMS, adds: adds.then_some(newcomer), removes: removes.map(tm) }
}

fn amend(table: &mut LeaseTable, amendments: impl IntoIterator<Item = Amendment>) {
    table.apply(Batch { slot: None, commands: amendments.into_iter().map(Command::Amend).collect() });
}

#[test]
fn a_change_needs_a_live_majority_before_and_after() {
    let check = |count, motion, dead: &[u16]| {
        LeaseTable::new(count).membership().check(&motion, |server| !dead.iter().any(|it| tm(*it) == server))
    };
    assert_eq!(check(3, motion(false, Some(2)), &[2]), Ok(()));
    assert_eq!(check(3, motion(true, Some(2)), &[2]), Ok(()));
    assert_eq!(check(3, motion(true, None), &[2]), Ok(()));
    assert_eq!(check(3, motion(false, Some(0)), &[2]), Err(Objection::LosesMajority { live: 1, count: 2 }));
    assert_eq!(check(3, motion(true, Some(0)), &[2]), Err(Objection::NoMajority { live: 1, count: 3 }));
    assert_eq!(check(1, motion(false, Some(0)), &[]), Err(Objection::LastServer));
    assert_eq!(check(3, motion(false, Some(7)), &[]), Err(Objection::Stranger));
    assert_eq!(check(64, motion(true, None), &[]), Err(Objection::TooMany));
}

#[test]
fn the_steps_of_a_change_that_was_called_off_do_nothing_for_the_next() {
    let mut table = LeaseTable::new(1);
    let begin = |number| Amendment::Begin { number, motion: Some(motion(true, None)) };
    let join =
        |index| [Amendment::Claim { server: tm(index), directory: MemberId(1) }, Amendment::Ready(tm(index))];
    let stored = |began, index| Amendment::Stored { began, tm: TmId(index) };
    amend(&mut table, [begin(0), begin(0)].into_iter().chain(join(1)));
    amend(&mut table, [begin(3)].into_iter().chain(join(2)));
    amend(&mut table, [stored(0, 0), stored(0, 1), stored(3, 1), stored(3, 2), stored(3, 2)]);
    let open = Command::Open { tm: TmId(0), previous: Generation(0), nonce: Nonce(1) };
    table.apply(Batch { slot: None, commands: vec![open] });
    assert!(table.log(TmId(0)).sealed, "no log opens while the members change");

    let roles = |table: &LeaseTable| [0, 1, 2].map(|index| table.membership().role(tm(index)).unwrap());
    assert_eq!(roles(&table), [Role::Voter, Role::Retired, Role::Joining]);
    amend(&mut table, [stored(3, 0)]);
    assert_eq!(roles(&table), [Role::Voter, Role::Retired, Role::Voter]);
}
