//! Tests that the sweep draws every limit and every operation. They learn the names from the types themselves, so they
//! fail as soon as one is added that no seed draws.

use std::collections::{BTreeMap, BTreeSet};

use dadtkv_core::limits::Limits;
use dadtkv_core::{AbortCause, Age, Change, ClaimAction, Condition, Extensions, Test, Transaction, Value};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use serde::de::{self, DeserializeOwned, Visitor};
use serde_json::Value as Json;

use crate::Session;
use crate::plan::Plan;
use crate::workload::Draw;

const SEEDS: u64 = 300;

/// Each field of `subject`, with its value as text.
fn fields(subject: &impl std::fmt::Debug) -> Vec<(String, String)> {
    let field = |line: &str| line.trim().split_once(": ").map(|(name, value)| (name.into(), value.into()));
    format!("{subject:#?}").lines().filter_map(field).collect()
}

#[test]
fn every_limit_is_drawn() {
    let mut never_drawn = BTreeMap::from_iter(fields(&Limits::default()));
    assert!(never_drawn.contains_key("store_bytes"), "{never_drawn:?}");
    for (name, value) in (0..SEEDS).flat_map(|seed| Plan::draw(seed).setup.tms).flat_map(|it| fields(&it)) {
        never_drawn.retain(|other, default| *other != name || *default == value);
    }
    assert!(never_drawn.is_empty(), "no seed changes {never_drawn:?}");
}

/// A deserializer that only notes the names of the fields or variants that it is asked for.
struct Names<'a>(&'a mut &'static [&'static str]);

impl<'de> de::Deserializer<'de> for Names<'_> {
    type Error = de::value::Error;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
        Err(de::Error::custom("there is nothing to read"))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Self::Error> {
        *self.0 = fields;
        self.deserialize_any(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Self::Error> {
        self.deserialize_struct(name, variants, visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map identifier ignored_any
    }
}

fn names_of<T: DeserializeOwned>() -> &'static [&'static str] {
    let mut names: &[&str] = &[];
    assert!(T::deserialize(Names(&mut names)).is_err() && !names.is_empty());
    names
}

/// Takes out of `unseen` each variant in `json`, and each field that is not empty.
fn strike(unseen: &mut BTreeSet<&str>, json: &Json) {
    match json {
        Json::String(name) => _ = unseen.remove(name.as_str()),
        Json::Array(items) => items.iter().for_each(|item| strike(unseen, item)),
        Json::Object(fields) => {
            for (name, value) in fields {
                if !value.is_null() && value.as_array().is_none_or(|items| !items.is_empty()) {
                    unseen.remove(name.as_str());
                }
                strike(unseen, value);
            }
        }
        _ => {}
    }
}

#[test]
fn every_operation_is_drawn() {
    let names = [
        &names_of::<Transaction>().iter().copied().filter(|name| *name != "extensions").collect::<Vec<_>>()[..],
        names_of::<Condition>(),
        names_of::<Test>(),
        names_of::<Change>(),
        names_of::<Value>(),
        names_of::<ClaimAction>(),
    ];
    let mut unseen = BTreeSet::from_iter(names.concat());
    assert_eq!(unseen.len(), names.concat().len(), "one name would stand for two things");
    for seed in 0..SEEDS {
        let (workload, mut rng) = (Plan::draw(seed).workload, Xoshiro256PlusPlus::seed_from_u64(seed));
        let mut draw = Draw { workload: &workload, client: 0, may_extend: false, rng: &mut rng };
        let (mut session, mut sent) = (Session::new(Age(Default::default())), Vec::new());
        for _ in 0..10 {
            sent.push(draw.one_shot());
            sent.extend(
                draw.interactive().iter().filter_map(|it| session.begin_statement(it)).map(|step| step.sent),
            );
        }
        sent.iter().for_each(|it| strike(&mut unseen, &serde_json::to_value(it).unwrap()));
    }
    assert!(unseen.is_empty(), "no seed draws {unseen:?}");
}

#[test]
fn every_extension_is_drawn() {
    let mut never_drawn = BTreeMap::from_iter(fields(&Extensions::default()));
    assert!(never_drawn.contains_key("range_deletes"), "{never_drawn:?}");
    // Only a TM sets the first three, and only a backup the last.
    for name in ["is_expiry", "keeps_outcome", "read_set_owner", "reads_idempotency_records"] {
        never_drawn.remove(name).expect("the extensions have this field");
    }
    for seed in 0..SEEDS {
        let (workload, mut rng) = (Plan::draw(seed).workload, Xoshiro256PlusPlus::seed_from_u64(seed));
        let mut draw = Draw { workload: &workload, client: 0, may_extend: true, rng: &mut rng };
        let (mut session, mut sent) =
            (Session::on(draw.workspace(Age(Default::default())).0), vec![draw.one_shot()]);
        sent.extend(
            draw.interactive().iter().filter_map(|it| session.begin_statement(it)).map(|step| step.sent),
        );
        sent.extend(draw.idempotent(seed).map(|step| step.sent));
        sent.extend(session.next_attempt_in_line(&AbortCause::Claimed("key".into())).1);
        for (name, value) in sent.iter().flat_map(|it| fields(it.extensions())) {
            never_drawn.retain(|other, default| *other != name || *default == value);
        }
    }
    assert!(never_drawn.is_empty(), "no seed draws {never_drawn:?}");
}
