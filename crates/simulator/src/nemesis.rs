//! Brings faults on at random, and takes each off again after a while.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dadtkv_core::tm::CrashPoint;
use dadtkv_core::{Event, ServerId, TmId};
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::plan::Plan;
use crate::world::Clock;
use crate::{Link, World};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Crash,
    /// A TM dies and is back at once, while the messages from before are still on their way.
    QuickRestart,
    CrashPoint,
    PowerLossEverywhere,
    Freeze,
    /// Cuts one direction of one link.
    OneWayCut,
    /// Cuts one server off from all the others, in one direction or both.
    Isolation,
    /// Splits the servers into two sides that cannot reach each other.
    Split,
    Suspicion,
    /// A TM's messages reach only a few others, and all suspect it, so that competing sealers seal its log.
    SuspectedWriter,
    StalledDisk,
    /// The first of a partition's three TMs has a stalled disk and cannot reach the second, until it is healed. It also sees the
    /// third die but not restart, so it gives its steps to itself. Only the runs that aim at stuck steps have this fault.
    StalledCoordinator,
    ClockJump,
    /// A quick restart. In a run that has this fault, any seal that begins is likely to bring the next fault on
    /// at once.
    CrashDuringSeal,
    /// A TM is told to stop, and is started again whether or not it is done.
    Stop,
    /// A change of members, at times for a disk that is wiped. Only the runs that aim at changes of members
    /// have this fault.
    MemberChange,
    /// A server restarts under the later release, or under the earlier one. Only the runs that aim at upgrades
    /// have this fault.
    Upgrade,
    /// A server that is joining dies, and all others are upgraded. Only the runs that aim at that have this fault.
    UpgradeAroundNewcomer,
}

impl Fault {
    pub(crate) const ALL: [Fault; 14] = [
        Fault::Crash,
        Fault::QuickRestart,
        Fault::CrashPoint,
        Fault::PowerLossEverywhere,
        Fault::Freeze,
        Fault::OneWayCut,
        Fault::Isolation,
        Fault::Split,
        Fault::Suspicion,
        Fault::SuspectedWriter,
        Fault::StalledDisk,
        Fault::ClockJump,
        Fault::CrashDuringSeal,
        Fault::Stop,
    ];
}

#[derive(Clone, Copy, Debug)]
enum Repair {
    Start(ServerId),
    Resume(ServerId),
    Open(ServerId, ServerId),
    Trust(ServerId),
    Unstall(TmId),
    Restart(TmId),
}

pub(crate) struct Nemesis {
    faults: Vec<Fault>,
    interval: Duration,
    longest: Duration,
    next_at: Duration,
    repairs: BTreeMap<Duration, Vec<Repair>>,
}

/// A time up to `longest` that is as likely to be very short as to be long.
fn spread(world: &mut World, longest: Duration) -> Duration {
    let longest = longest / (1 << world.env.rng.random_range(0..4));
    world.env.between((Duration::from_micros(100), longest))
}

pub(crate) fn jumped_clock(world: &mut World) -> Clock {
    let mut jump = || {
        let reach_us = *[50_000, 3_000_000, 500_000_000, 3_600_000_000]
            .choose(&mut world.env.rng)
            .expect("there are some");
        world.env.rng.random_range(-reach_us..=reach_us)
    };
    Clock { monotonic_us: jump(), wall_us: jump() }
}

impl Nemesis {
    pub(crate) fn new(plan: &Plan) -> Self {
        let (faults, interval, longest) = (plan.faults.clone(), plan.fault_interval, plan.longest_fault);
        Nemesis { faults, interval, longest, next_at: interval, repairs: BTreeMap::new() }
    }

    /// When the nemesis next wants to act. A crash during a seal has to look often.
    pub(crate) fn wakes_at(&self, world: &World) -> Duration {
        let look =
            self.faults.contains(&Fault::CrashDuringSeal).then(|| world.now() + Duration::from_millis(2));
        self.repairs.keys().next().copied().into_iter().chain(look).fold(self.next_at, Duration::min)
    }

    pub(crate) fn act(&mut self, world: &mut World) {
        while let Some(due) = self.repairs.first_entry().filter(|due| *due.key() <= world.now()) {
            due.remove().into_iter().for_each(|repair| apply(world, repair));
        }
        let is_sealing = world.take_events().iter().any(|(_, event)| matches!(event, Event::Fencing { .. }));
        if is_sealing && self.faults.contains(&Fault::CrashDuringSeal) && world.env.chance(0.6) {
            self.next_at = world.now() + 2 * world.env.latency() + world.env.flush_time();
        }
        if world.now() >= self.next_at {
            self.next_at = world.now() + world.env.between((Duration::ZERO, 2 * self.interval));
            if let Some(&fault) = self.faults.choose(&mut world.env.rng) {
                let lasts = match fault {
                    Fault::QuickRestart | Fault::CrashDuringSeal | Fault::StalledCoordinator => {
                        spread(world, Duration::from_millis(5))
                    }
                    _ => spread(world, self.longest),
                };
                // A fault that ends bit by bit passes through states that no other fault makes.
                let is_staggered = world.env.chance(0.5);
                for repair in inject(world, fault) {
                    let lasts = if is_staggered { world.env.between((lasts / 4, lasts)) } else { lasts };
                    self.repairs.entry(world.now() + lasts).or_default().push(repair);
                }
            }
        }
    }
}

fn inject(world: &mut World, fault: Fault) -> Vec<Repair> {
    let (servers, tms) = (world.servers(), world.tm_ids().collect::<Vec<_>>());
    let tm = *tms.choose(&mut world.env.rng).expect("there is a TM");
    // The TMs are the shipping code here, so they get most of the faults.
    let mut any = || match world.env.chance(0.7) {
        true => ServerId::Tm(*tms.choose(&mut world.env.rng).expect("there is a TM")),
        false => *servers.choose(&mut world.env.rng).expect("there is a server"),
    };
    let (victim, other) = (any(), any());
    let link = if world.env.chance(0.4) { Link::Held } else { Link::Cut };
    let cut = |world: &mut World, pairs: Vec<(ServerId, ServerId)>| {
        pairs.iter().for_each(|&(from, to)| world.set_link(from, to, link));
        pairs.into_iter().map(|(from, to)| Repair::Open(from, to)).collect()
    };
    let kill = |world: &mut World, server, loses_power| {
        let disk_steps = *[0, 0, 1, 1, 2, 3, 5, 8, 13].choose(&mut world.env.rng).expect("there are some");
        world.kill(server, disk_steps, loses_power);
        Repair::Start(server)
    };
    match fault {
        Fault::Crash | Fault::QuickRestart | Fault::CrashDuringSeal => {
            let loses_power = world.env.chance(0.5);
            vec![kill(world, if fault == Fault::Crash { victim } else { ServerId::Tm(tm) }, loses_power)]
        }
        Fault::CrashPoint => {
            let is_reachable =
                |point: &&CrashPoint| world.partitions().count() > 1 || !point.needs_partitions();
            let point = Vec::from_iter(CrashPoint::ALL.iter().filter(is_reachable).copied())
                .choose(&mut world.env.rng)
                .copied();
            world.set_crash_point(tm, point);
            tms.into_iter().map(|tm| Repair::Start(ServerId::Tm(tm))).collect()
        }
        Fault::PowerLossEverywhere => servers.iter().map(|&server| kill(world, server, true)).collect(),
        Fault::Freeze => {
            world.set_frozen(victim, true);
            vec![Repair::Resume(victim)]
        }
        Fault::OneWayCut => cut(world, vec![(victim, other)]),
        Fault::Isolation => {
            let (is_mute, is_deaf) =
                *[(true, true), (true, false), (false, true)].choose(&mut world.env.rng).expect("some");
            let outward = servers.iter().filter(|_| is_mute).map(|&to| (victim, to));
            cut(
                world,
                outward.chain(servers.iter().filter(|_| is_deaf).map(|&from| (from, victim))).collect(),
            )
        }
        Fault::Split => {
            let (left, right): (Vec<ServerId>, Vec<ServerId>) =
                servers.iter().partition(|_| world.env.chance(0.5));
            cut(world, left.iter().flat_map(|&a| right.iter().flat_map(move |&b| [(a, b), (b, a)])).collect())
        }
        Fault::Suspicion => {
            world.set_suspected(victim, BTreeSet::from([other]));
            if world.env.chance(0.3) {
                world.set_suspected(other, BTreeSet::from([victim]));
            }
            vec![Repair::Trust(victim), Repair::Trust(other)]
        }
        Fault::SuspectedWriter => {
            let (writer, others) = (ServerId::Tm(tm), tms.iter().map(|&it| ServerId::Tm(it)));
            let deaf = others.clone().filter(|_| world.env.chance(0.75)).map(|to| (writer, to)).collect();
            let mut repairs: Vec<Repair> = cut(world, deaf);
            // The writer cannot release, so the others have to seal.
            repairs.extend(cut(world, servers.iter().skip(tms.len()).map(|&lm| (writer, lm)).collect()));
            for other in others {
                world.set_suspected(other, BTreeSet::from([writer]));
                repairs.push(Repair::Trust(other));
            }
            repairs
        }
        Fault::StalledDisk => {
            world.set_disk_stalled(tm, true);
            vec![Repair::Unstall(tm)]
        }
        Fault::StalledCoordinator => {
            let partition = Vec::from_iter(world.partitions().members(world.partitions().of_tm(tm)));
            let [stalled, second, third] = partition[..] else { return Vec::new() };
            world.set_disk_stalled(stalled, true);
            let [first, second, third] = [stalled, second, third].map(ServerId::Tm);
            world.set_link(first, second, Link::Cut);
            world.kill(third, 0, false);
            world.set_link(third, first, Link::Cut);
            world.start(third);
            vec![Repair::Open(third, first)]
        }
        Fault::Stop => {
            world.stop(tm);
            vec![Repair::Restart(tm)]
        }
        Fault::MemberChange => {
            world.change_members_at_random();
            Vec::new()
        }
        Fault::Upgrade => {
            world.change_release_at_random();
            Vec::new()
        }
        Fault::UpgradeAroundNewcomer => {
            world.upgrade_around_newcomer().map(Repair::Start).into_iter().collect()
        }
        Fault::ClockJump => {
            let clock = jumped_clock(world);
            world.set_clock(tm, clock);
            Vec::new()
        }
    }
}

fn apply(world: &mut World, repair: Repair) {
    match repair {
        Repair::Start(server) => world.start(server),
        Repair::Resume(server) => world.set_frozen(server, false),
        Repair::Open(from, to) => world.set_link(from, to, Link::Open),
        Repair::Trust(server) => world.set_suspected(server, BTreeSet::new()),
        Repair::Restart(tm) => world.restart_stopped(tm),
        Repair::Unstall(tm) => world.set_disk_stalled(tm, false),
    }
}
