//! The rule by which the format level rises, at the only LM of a cluster of two TMs.

use dadtkv_core::level::{Level, Levels, Upgrade};
use dadtkv_core::membership::Membership;
use dadtkv_core::{LmId, Partitions, ServerId, TmId};

const FIRST: Level = Level::FIRST;
const SECOND: Level = Level::new(2);
const TMS: [ServerId; 2] = [ServerId::Tm(TmId(0)), ServerId::Tm(TmId(1))];

fn levels(supported: u32, marked: u32, current: u32) -> Levels {
    Levels::new(Level::new(supported), Level::new(marked), Level::new(current))
}

fn members() -> Membership {
    Membership::founding(&Partitions::single(2), 1)
}

fn lm(own: Levels) -> Upgrade {
    Upgrade::new(ServerId::Lm(LmId(0)), own)
}

#[test]
fn a_server_marks_only_while_every_peer_is_linked_and_upgraded() {
    let mut lm = lm(levels(2, 1, 1));
    lm.handle_announcement(TMS[0], levels(2, 1, 1)).unwrap();
    lm.handle_announcement(TMS[1], Levels::default()).unwrap();
    assert_eq!(lm.poll_store(&members()), None);
    lm.handle_link_down(TMS[0]);
    lm.handle_announcement(TMS[1], levels(2, 1, 1)).unwrap();
    assert_eq!(lm.poll_store(&members()), None);
    lm.handle_announcement(TMS[0], levels(2, 1, 1)).unwrap();
    assert_eq!(lm.poll_store(&members()), Some(levels(2, 2, 1)));
    assert_eq!(lm.own(), levels(2, 1, 1), "a mark is not announced before it is stored");
}

#[test]
fn the_rise_waits_for_every_mark_and_a_mark_outlasts_its_link() {
    let mut lm = lm(levels(2, 2, 1));
    lm.handle_announcement(TMS[0], levels(2, 2, 1)).unwrap();
    lm.handle_announcement(TMS[1], levels(2, 1, 1)).unwrap();
    assert_eq!(lm.poll_raise(&members(), FIRST), None);
    lm.handle_link_down(TMS[0]);
    lm.handle_announcement(TMS[1], levels(2, 2, 1)).unwrap();
    assert_eq!(lm.poll_raise(&members(), FIRST), Some(SECOND));
    assert_eq!(lm.poll_raise(&members(), SECOND), None);
    assert!(lm.admits(SECOND) && !lm.admits(FIRST));
}

#[test]
fn a_later_level_is_refused_and_changes_nothing() {
    let mut lm = lm(levels(2, 2, 2));
    assert_eq!(lm.handle_announcement(TMS[0], levels(3, 3, 3)).unwrap_err().found, Level::new(3));
    assert_eq!(lm.poll_store(&members()), None);
    assert!(Levels::at_founding(SECOND, [Some(levels(3, 3, 3))]).is_err());
}

#[test]
fn a_founder_marks_if_all_founders_are_upgraded_and_a_newcomer_if_a_member_has() {
    let stored = |peers: [Option<Levels>; 2]| Levels::at_founding(SECOND, peers).unwrap();
    assert_eq!(stored([Some(levels(2, 1, 1)), Some(levels(3, 1, 1))]), levels(2, 2, 1));
    assert_eq!(stored([Some(levels(2, 1, 1)), Some(Levels::default())]), levels(2, 1, 1));
    assert_eq!(stored([Some(levels(2, 1, 1)), None]), levels(2, 1, 1));
    assert_eq!(stored([Some(levels(2, 2, 2)), None]), levels(2, 2, 2));
}
