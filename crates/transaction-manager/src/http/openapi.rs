//! The OpenAPI document. Its schemas come from the types that the routes read and write, and its problems from [`Kind`].

use std::sync::LazyLock;

use dadtkv_core::limits::{IDEMPOTENCY_KEY_BYTES, IDEMPOTENCY_TTL, LONGEST_TTL};
use schemars::JsonSchema;
use schemars::generate::{SchemaGenerator, SchemaSettings};
use serde_json::{Map, Value, json};

use super::json::{Committed, Health, Item};
use super::problem::{self, Kind, Problem};
use super::retries::REPLAYED;
use super::{exchange, keys, transact, watch};
use crate::limits::{HTTP_PAGE_KEYS, HTTP_TIMEOUT, LONGEST_HTTP_TIMEOUT, SHORTEST_HTTP_TIMEOUT};

pub(super) static DOCUMENT: LazyLock<Value> = LazyLock::new(document);

/// The problems of any request that runs a transaction, and those that a write adds.
const OF_READS: &[Kind] = &[
    Kind::Invalid,
    Kind::Denied,
    Kind::CrossOrigin,
    Kind::TooLarge,
    Kind::Busy,
    Kind::NeedsUpgrade,
    Kind::Unavailable,
];
const OF_WRITES: &[Kind] = &[Kind::KeyReused, Kind::Unknown, Kind::StoreFull];

/// One generator for what requests bring and one for what replies give, since a field may be optional in only one direction.
struct Schemas {
    read: SchemaGenerator,
    written: SchemaGenerator,
}

impl Schemas {
    fn new() -> Self {
        let settings =
            SchemaSettings::draft2020_12().with(|it| it.definitions_path = "/components/schemas".into());
        Schemas {
            read: settings.clone().into_generator(),
            written: settings.for_serialize().into_generator(),
        }
    }

    fn of<T: JsonSchema>(&mut self) -> Value {
        self.written.subschema_for::<T>().into()
    }

    fn body<T: JsonSchema>(&mut self, example: Value) -> Value {
        json!({"required": true, "content": {"application/json": {"schema": self.read.subschema_for::<T>(), "example": example}}})
    }

    /// `success` is the response with the status 200.
    fn responses(&mut self, success: Value, kinds: &[&[Kind]]) -> Value {
        let mut responses = Map::from_iter([("200".to_owned(), success)]);
        let facts = Vec::from_iter(
            Kind::ALL.iter().filter(|it| kinds.concat().contains(it)).map(|kind| kind.facts()),
        );
        for same in facts.chunk_by(|one, other| one.0 == other.0) {
            let description =
                Vec::from_iter(same.iter().map(|(_, code, title)| format!("`{code}`: {title}."))).join(" ");
            let content = json!({problem::MEDIA_TYPE: {"schema": self.of::<Problem>()}});
            responses.insert(same[0].0.to_string(), json!({"description": description, "content": content}));
        }
        responses.into()
    }
}

fn success(description: &str, schema: Value) -> Value {
    let headers = json!({
        "ETag": {"description": "The version of the one key that was read or put.", "schema": {"type": "string"}},
        REPLAYED: {"description": "The outcome is that of an earlier request under the same key.", "schema": {"type": "string"}},
    });
    json!({"description": description, "headers": headers, "content": {"application/json": {"schema": schema}}})
}

fn parameter(place: &str, name: &str, schema: Value, description: &str) -> Value {
    json!({"in": place, "name": name, "required": place == "path", "schema": schema, "description": description})
}

fn text(place: &str, name: &str, description: &str) -> Value {
    parameter(place, name, json!({"type": "string"}), description)
}

fn timeout() -> Value {
    let [least, default, most] =
        [SHORTEST_HTTP_TIMEOUT, HTTP_TIMEOUT, LONGEST_HTTP_TIMEOUT].map(|it| it.as_millis());
    let schema = json!({"type": "integer", "minimum": least, "maximum": most, "default": default});
    parameter("query", "timeoutMs", schema, "How long the TM tries before it answers with a problem.")
}

fn range() -> [Value; 3] {
    [
        text("query", "prefix", "Only the keys that start with this."),
        text("query", "from", "In place of a prefix, the first key."),
        text("query", "to", "In place of a prefix, the first key after the range."),
    ]
}

fn of_write() -> Vec<Value> {
    let key = json!({"type": "string", "minLength": 1, "maxLength": IDEMPOTENCY_KEY_BYTES});
    let (default, most) = (IDEMPOTENCY_TTL.as_millis(), LONGEST_TTL.as_millis());
    let ttl = json!({"type": "integer", "minimum": 1, "maximum": most, "default": default});
    vec![
        parameter(
            "header",
            exchange::IDEMPOTENCY_KEY,
            key,
            "Every repeat under this text gets the first outcome.",
        ),
        parameter("header", exchange::IDEMPOTENCY_TTL, ttl, "How long the first outcome is kept."),
        timeout(),
    ]
}

/// The operations on the one key that the parameter `key` names. `suffix` tells their names from those of the other route.
fn of_key(schemas: &mut Schemas, key: Value, suffix: &str) -> Value {
    let preconditions = [
        key,
        text("header", "If-Match", "The key must have this version, or with * be present."),
        text(
            "header",
            "If-None-Match",
            "With *, a write needs the key to be absent. A read of this version gets 304.",
        ),
    ];
    let (item, committed) =
        (schemas.of::<Item>(), success("The write has committed.", schemas.of::<Committed>()));
    let mut read = schemas.responses(
        success("The key is present.", item),
        &[OF_READS, &[Kind::Absent, Kind::PreconditionFailed]],
    );
    read["304"] = json!({"description": "The key has a version that If-None-Match names."});
    let written = schemas.responses(committed, &[OF_READS, OF_WRITES, &[Kind::PreconditionFailed]]);
    let of_write = [&preconditions[..], &of_write()].concat();
    let of_read = [&preconditions[..], &[timeout()]].concat();
    json!({
        "get": {"operationId": format!("get{suffix}"), "summary": "Read a key", "parameters": of_read, "responses": read},
        "put": {
            "operationId": format!("put{suffix}"), "summary": "Give a key a value", "parameters": of_write,
            "requestBody": schemas.body::<keys::Put>(json!({"value": 12})), "responses": written,
        },
        "delete": {
            "operationId": format!("delete{suffix}"), "summary": "Make a key absent", "parameters": of_write, "responses": written,
        },
    })
}

/// The route with no key in its path lists keys, and takes `?key=` for the keys that a client would rewrite in a path.
fn of_keys(schemas: &mut Schemas) -> Value {
    let mut key =
        text("query", "key", "Names one key in place of the path, where a client would rewrite . and ..");
    let (optional_key, flag) = (key.clone(), json!({"type": "boolean", "default": false}));
    key["required"] = true.into();
    let mut route = of_key(schemas, key, "ByQuery");
    let limit = json!({"type": "integer", "minimum": 1, "default": HTTP_PAGE_KEYS});
    let listing = [
        parameter("query", "limit", limit, "The most keys to list. A page also ends once it has 256 KiB."),
        text("query", "after", "The `next` of the page before."),
        parameter("query", "reverse", flag.clone(), "The greatest key comes first."),
        parameter("query", "keysOnly", flag, "The values are left out."),
        optional_key,
        timeout(),
    ];
    let found = json!({"anyOf": [schemas.of::<keys::Page>(), schemas.of::<Item>()]});
    let get = &mut route["get"];
    (get["operationId"], get["summary"]) = ("list".into(), "List a page of keys, or read one".into());
    (get["parameters"], get["responses"]["200"]) =
        ([&range()[..], &listing].concat().into(), success("The page, or the key.", found));
    route
}

fn of_watch(schemas: &mut Schemas) -> Value {
    let start = [
        text("query", "key", "Only this key."),
        text("query", "after", "The cursor of an event or a page. Without one, the watch starts from now."),
        text("header", "Last-Event-ID", "The id of the last event, which takes the place of `after`."),
        timeout(),
    ];
    let data = json!({"anyOf": [schemas.of::<watch::Event>(), schemas.of::<Problem>()]});
    let data = json!({"type": "string", "contentMediaType": "application/json", "contentSchema": data});
    let fields = json!({"id": {"type": "string"}, "event": {"enum": ["message", "problem"]}, "data": data});
    let events = json!({
        "description": "The data of each event is an Event. If the watch breaks off, a last event named `problem` has a Problem.",
        "content": {watch::MEDIA_TYPE: {"schema": {"type": "object", "properties": fields, "required": ["data"]}}},
    });
    json!({"get": {
        "operationId": "watch", "summary": "Follow the changes of some keys", "parameters": ([&range()[..], &start].concat()),
        "responses": schemas.responses(events, &[OF_READS, &[Kind::CursorLost]]),
    }})
}

fn document() -> Value {
    let schemas = &mut Schemas::new();
    let transfer = json!({"reads": ["alice"], "writes": [{"key": "alice", "add": -10, "min": 0}, {"key": "bob", "add": 10}]});
    let aborts = [Kind::ConditionFailed, Kind::OutOfBounds, Kind::Aborted];
    let (committed, health) = (schemas.of::<Committed>(), schemas.of::<Health>());
    let key = parameter(
        "path",
        "key",
        json!({"type": "string", "minLength": 1}),
        "The key, percent-encoded. It may have slashes.",
    );
    let paths = json!({
        "/v1/keys": of_keys(schemas),
        "/v1/keys/{key}": of_key(schemas, key, ""),
        "/v1/transact": {"post": {
            "operationId": "transact", "summary": "Run a transaction", "parameters": of_write(),
            "requestBody": schemas.body::<transact::Body>(transfer),
            "responses": schemas.responses(success("The transaction has committed.", committed), &[OF_READS, OF_WRITES, &aborts]),
        }},
        "/v1/watch": of_watch(schemas),
        "/health": {"get": {
            "operationId": "health", "summary": "Ask whether this TM can commit",
            "responses": schemas.responses(success("The TM can commit.", health), &[&[Kind::CrossOrigin, Kind::Unavailable]]),
        }},
    });
    let mut components = schemas.written.take_definitions(true);
    components.extend(schemas.read.take_definitions(true));
    let description = "A strictly serializable key-value store. Every problem says in `outcome` whether its request may take effect.";
    json!({
        "openapi": "3.1.0",
        "info": {"title": "DADTKV", "version": env!("CARGO_PKG_VERSION"), "description": description},
        "paths": paths,
        "components": {"schemas": components},
    })
}
