//! Tests of what `judge` decides from one round of answers.

use super::*;

fn seats(names: &str) -> Vec<Seat> {
    names.chars().map(|name| Seat { name: name.into(), tier: Tier::Tm, partition: None }).collect()
}

fn charter(names: &str, ids: &[u128]) -> Charter {
    Charter(seats(names).into_iter().zip(ids.iter().copied().map(MemberId)).collect())
}

fn planned(name: &str, id: u128, names: &str) -> Option<Introduction> {
    Some(Introduction {
        name: name.into(),
        member: MemberId(id),
        cluster: Cluster::Planned(seats(names)),
        membership: None,
    })
}

fn founded(name: &str, charter: &Charter) -> Option<Introduction> {
    let cluster = Cluster::Founded(charter.clone());
    Some(Introduction { name: name.into(), member: charter.member(name)?, cluster, membership: None })
}

/// What `judge` decides for `a`, with id 1, when the addresses of `b` and `c` give these answers.
fn verdict(b: Option<Introduction>, c: Option<Introduction>) -> FoundingAction {
    let answer = |seat: &Seat| if seat.name == "b" { b.clone() } else { c.clone() }.ok_or("silent".into());
    judge("a", MemberId(1), &seats("abc"), answer)
}

/// Why `a` waits when `b` is ready and the address of `c` gives this answer.
fn obstacle(c: Option<Introduction>) -> String {
    let FoundingAction::Wait(obstacles) = verdict(planned("b", 2, "abc"), c) else {
        panic!("it does not wait")
    };
    obstacles.iter().map(|(name, obstacle)| format!("{name}: {obstacle}")).collect()
}

#[test]
fn founds_once_all_have_answered() {
    assert_eq!(obstacle(None), "c: silent");
    let verdict = verdict(planned("b", 2, "abc"), planned("c", 3, "abc"));
    assert_eq!(verdict, FoundingAction::Found(charter("abc", &[1, 2, 3])));
}

#[test]
fn adopts_a_charter_with_its_own_id_whatever_the_others_say() {
    let ours = charter("abc", &[1, 2, 3]);
    for other in [None, planned("b", 7, "abc"), founded("b", &charter("abc", &[7, 8, 9]))] {
        assert_eq!(verdict(other, founded("c", &ours)), FoundingAction::Found(ours.clone()));
    }
}

#[test]
fn is_displaced_by_a_charter_with_another_id_in_its_seat() {
    let before_the_wipe = charter("abc", &[9, 2, 3]);
    for other in [None, planned("b", 2, "abc")] {
        let verdict = verdict(other, founded("c", &before_the_wipe));
        assert_eq!(verdict, FoundingAction::Displaced { witness: "c".into() });
    }
}

#[test]
fn waits_out_a_stranger() {
    assert_eq!(obstacle(founded("b", &charter("abc", &[7, 8, 9]))), r#"c: the server at its address is "b""#);
    assert_eq!(
        obstacle(founded("c", &charter("ac", &[7, 9]))),
        r#"c: it belongs to another cluster, which lacks transaction manager "b""#
    );
}

#[test]
fn says_how_configurations_differ() {
    assert_eq!(
        obstacle(planned("c", 3, "acd")),
        r#"c: its configuration adds transaction manager "d" and lacks transaction manager "b""#
    );
    assert_eq!(
        obstacle(planned("c", 3, "bac")),
        "c: its configuration lists the same servers in another order"
    );
}

#[test]
fn the_cluster_id_depends_on_every_part_of_the_charter() {
    let base = charter("ab", &[1, 2]);
    let mut other_tier = base.clone();
    other_tier.0[1].0.tier = Tier::Lm;
    let mut other_partition = base.clone();
    other_partition.0[1].0.partition = Some("B".into());
    let others = [charter("ab", &[1, 3]), charter("ac", &[1, 2]), charter("ba", &[2, 1])];
    for other in others.into_iter().chain([other_tier, other_partition]) {
        assert_ne!(other.cluster_id(), base.cluster_id());
    }
}

#[test]
fn the_cluster_id_is_the_same_in_every_build() {
    assert_eq!(charter("ab", &[1, 2]).cluster_id().to_string(), "ef7f21f51a04ef23b4bfdbb81e666dd3");
}

#[test]
fn it_takes_a_majority_and_more_than_one_peer_to_make_an_outcast() {
    let fewest = |peers| (0..=peers).find(|&refusals| is_outcast(refusals, peers));
    assert_eq!([0, 1, 2, 3, 4, 5].map(fewest), [None, None, Some(2), Some(2), Some(3), Some(3)]);
}
