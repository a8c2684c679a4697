use std::iter::from_fn;

use futures_util::FutureExt;

use super::Resource::{ReplyBytes, Scans, Transactions};
use super::*;

const MIB: usize = 1 << 20;

/// Accounts of one TM, each at the host with the given number.
fn accounts<const N: usize>(hosts: [usize; N]) -> [Arc<Account>; N] {
    let (budgets, holdings) = (Budgets::new(), hosts.map(|_| Arc::<Holdings>::default()));
    std::array::from_fn(|n| Account::new(n as u64, budgets.clone(), holdings[hosts[n]].clone()))
}

fn take_all(account: &Arc<Account>, resource: Resource, amount: usize) -> Vec<Room> {
    from_fn(|| account.try_take(resource, amount)).collect()
}

#[test]
fn a_client_gets_its_share_of_every_budget_and_leaves_some_to_another() {
    for (index, resource) in Resource::ALL.into_iter().enumerate() {
        let ([greedy, other], unit) = (accounts([0, 0]), resource.capacity().div_ceil(64));
        let rooms = take_all(&greedy, resource, unit);
        let share = resource.capacity() * if resource == Transactions { 3 } else { 2 } / 4;
        assert_eq!((resource as usize, rooms.len() * unit), (index, share), "{resource:?}");
        assert_eq!(greedy.budgets.take_shortage(resource), 0);
        assert!(other.try_take(resource, unit).is_some(), "{resource:?}");
        drop(rooms);
        assert_eq!((greedy.held(resource), greedy.held_by_host(resource)), (0, 0));
    }
}

#[test]
fn large_work_of_many_clients_leaves_room_for_small_work() {
    let [light, greedy @ ..] = accounts([0; 9]);
    let _rooms = greedy.each_ref().map(|account| take_all(account, ReplyBytes, MIB));
    assert!(light.try_take(ReplyBytes, MIB).is_none() && light.try_take(ReplyBytes, 5000).is_some());
    assert_eq!([(); 2].map(|()| light.budgets.take_shortage(ReplyBytes)), [MIB, 0]);
}

#[test]
fn the_connections_of_one_host_leave_room_for_another() {
    let [other, same @ ..] = accounts::<129>(std::array::from_fn(|n| n.min(1)));
    let rooms = Vec::from_iter(same.iter().filter_map(|account| account.try_take(Scans, 1)));
    assert!(rooms.len() == 120 && other.try_take(Scans, 1).is_some());
}

#[test]
fn the_waiter_that_holds_least_goes_first_and_is_not_passed_by_smaller_ones() {
    let [first, second, large] = accounts([0; 3]);
    let (mut rooms, _rest) = (take_all(&first, ReplyBytes, MIB), take_all(&second, ReplyBytes, MIB));
    let mut early = second.take(ReplyBytes, MIB).boxed();
    let mut late = large.take(ReplyBytes, 16 * MIB).boxed();
    for _ in 0..16 {
        assert!((&mut early).now_or_never().is_none() && (&mut late).now_or_never().is_none());
        rooms.pop();
    }
    let room = late.now_or_never().expect("there is room for it");
    assert!((&mut early).now_or_never().is_none());
    drop(room);
    assert!(early.now_or_never().is_some());
}

#[test]
fn a_waiter_that_is_past_its_share_or_has_left_holds_nobody_up() {
    let [greedy, large, other] = accounts([0; 3]);
    let _rooms = take_all(&greedy, ReplyBytes, MIB);
    let mut waiters =
        [greedy.take(ReplyBytes, MIB), large.take(ReplyBytes, 32 * MIB), other.take(ReplyBytes, MIB)]
            .map(FutureExt::boxed);
    assert!(waiters.iter_mut().all(|waiter| waiter.now_or_never().is_none()));
    let [_past_its_share, leaving, last] = waiters;
    drop(leaving);
    assert!(last.now_or_never().is_some());
}
