//! Either store over HTTP/1.1 and JSON. Each caller keeps a connection of its own.

use base64::prelude::{BASE64_STANDARD, Engine};
use dadtkv_client::Key;
use dadtkv_load::{Failure, Store};
use http_body_util::BodyExt;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::rig::harness::Http;

#[derive(Clone)]
pub(crate) struct DadtkvJson(pub(crate) Http);

/// etcd's own gateway. An integer is eight bytes.
#[derive(Clone)]
pub(crate) struct EtcdJson(pub(crate) Http);

/// The keys to read, and the keys to give a value or to delete. No key of a load needs an escape in JSON.
pub(crate) struct Operations<'a>(&'a [&'a Key], &'a [&'a Key], Option<i64>);

pub(crate) trait Gateway: Clone + Send + 'static {
    fn run(
        &mut self,
        operations: Operations<'_>,
    ) -> impl Future<Output = anyhow::Result<Vec<Option<i64>>>> + Send;
}

async fn post<T: DeserializeOwned>(http: &mut Http, line: &str, body: String) -> anyhow::Result<T> {
    let (head, body) = http.open(line, &[("content-type", "application/json")], body).await?.into_parts();
    let body = body.collect().await?.to_bytes();
    anyhow::ensure!(head.status == 200, "{}: {body:?}", head.status);
    Ok(serde_json::from_slice(&body)?)
}

#[derive(Deserialize)]
struct Item<T> {
    value: T,
}

impl Gateway for DadtkvJson {
    async fn run(
        &mut self,
        Operations(reads, writes, value): Operations<'_>,
    ) -> anyhow::Result<Vec<Option<i64>>> {
        #[derive(Deserialize)]
        struct Committed {
            reads: Vec<Item<Option<i64>>>,
        }
        let write = |key: &&Key| match value {
            Some(value) => format!(r#"{{"key":"{}","value":{value}}}"#, key.as_str()),
            None => format!(r#"{{"key":"{}","delete":true}}"#, key.as_str()),
        };
        let writes = Vec::from_iter(writes.iter().map(write)).join(",");
        let body = format!(r#"{{"reads":{},"writes":[{writes}]}}"#, serde_json::to_string(reads)?);
        let committed: Committed = post(&mut self.0, "POST /v1/transact", body).await?;
        Ok(committed.reads.into_iter().map(|read| read.value).collect())
    }
}

impl Gateway for EtcdJson {
    async fn run(
        &mut self,
        Operations(reads, writes, value): Operations<'_>,
    ) -> anyhow::Result<Vec<Option<i64>>> {
        #[derive(Deserialize)]
        struct Txn {
            responses: Vec<Operation>,
        }
        #[derive(Deserialize)]
        struct Operation {
            response_range: Option<Range>,
        }
        #[derive(Deserialize)]
        struct Range {
            #[serde(default)]
            kvs: Vec<Item<String>>,
        }
        let (name, value) = (
            |key: &&Key| BASE64_STANDARD.encode(key.as_str()),
            value.map(|it| BASE64_STANDARD.encode(it.to_be_bytes())),
        );
        let reads = reads.iter().map(name).map(|key| format!(r#"{{"request_range":{{"key":"{key}"}}}}"#));
        let writes = writes.iter().map(name).map(|key| match &value {
            Some(value) => format!(r#"{{"request_put":{{"key":"{key}","value":"{value}"}}}}"#),
            None => format!(r#"{{"request_delete_range":{{"key":"{key}"}}}}"#),
        });
        let body = format!(r#"{{"success":[{}]}}"#, Vec::from_iter(reads.chain(writes)).join(","));
        let txn: Txn = post(&mut self.0, "POST /v3/kv/txn", body).await?;
        let integer = |range: Range| {
            Some(i64::from_be_bytes(BASE64_STANDARD.decode(&range.kvs.first()?.value).ok()?.try_into().ok()?))
        };
        Ok(txn.responses.into_iter().filter_map(|it| it.response_range).map(integer).collect())
    }
}

fn unknown(error: anyhow::Error) -> Failure {
    Failure::Unknown(format!("{error:#}"))
}

/// A [`Gateway`] as the loads need it.
#[derive(Clone)]
pub(crate) struct Json<G>(pub(crate) G);

impl<G: Gateway> Store for Json<G> {
    /// The default of etcd's `--max-txn-ops`.
    const BATCH_KEYS: usize = 128;

    async fn transact(&mut self, keys: [&Key; 2], value: Option<i64>) -> Result<[Option<i64>; 2], Failure> {
        let reads = self
            .0
            .run(Operations(&keys, if value.is_some() { &keys } else { &[] }, value))
            .await
            .map_err(unknown)?;
        Ok([0, 1].map(|place| reads.get(place).copied().flatten()))
    }

    async fn put_all(&mut self, keys: &[Key], value: Option<i64>) -> Result<(), Failure> {
        self.0.run(Operations(&[], &Vec::from_iter(keys), value)).await.map(drop).map_err(unknown)
    }

    async fn get_all(&mut self, keys: &[Key]) -> Result<Vec<Option<i64>>, Failure> {
        self.0.run(Operations(&Vec::from_iter(keys), &[], None)).await.map_err(unknown)
    }
}
