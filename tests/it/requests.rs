//! Requests that no library would send are refused with their cause by every method, and in little memory.

use dadtkv_proto::v1::{Answers, answer};
use dadtkv_proto::wire;
use prost::Message;
use tonic::Code;

use crate::harness::careless::{body, call, connect, empty_conditions, field, send_empty_conditions};
use crate::harness::{Bystander, Cluster};

const MIB: usize = 1 << 20;
const HEALTH: &str = "/grpc.health.v1.Health/Check";
const REFLECTION: &str = "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo";
const OLD_REFLECTION: &str = "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo";
const ADMIN: &str = "/dadtkv.v1.Admin/ChangeMembers";

#[tokio::test]
async fn millions_of_empty_fields_are_refused_before_they_are_decoded() {
    let cluster = Cluster::found(1, 1).await;
    let bystander = Bystander::at(&cluster, "TM1").await;
    bystander.work().await;
    let peaks = || ["TM1", "LM1"].map(|name| cluster.peak_memory_bytes(name));
    let (before, keys) = (peaks(), |count| field(2, &[]).repeat(count));
    let send = async |name, path, message: Vec<u8>| {
        call(connect(&cluster, name).await, path, None, body(0, &message)).await
    };
    let careless = async {
        let refusal = send_empty_conditions(connect(&cluster, "TM1").await).await.unwrap_err();
        assert!(refusal.code() == Code::InvalidArgument && refusal.message().contains("50000"), "{refusal}");
        for (name, path, message, limit) in [
            ("TM1", wire::TRANSACT, field(5, &field(3, &field(1, &[]).repeat(8_000_000))), "is 50000"),
            ("TM1", wire::TRANSACT, field(15, &[]).repeat(1_000_000), "is 800000"),
            ("TM1", wire::SCAN, field(1, &empty_conditions(8_000_000)), "is 50000"),
            ("TM1", wire::STATUS, keys(8_000_000), "is 50000"),
            ("LM1", wire::STATUS, keys(2_000_000), "is 50000"),
            ("LM1", ADMIN, keys(100_000), "65536 bytes"),
            ("TM1", HEALTH, keys(100_000), "4096 bytes"),
            ("TM1", REFLECTION, keys(100_000), "4096 bytes"),
            ("LM1", OLD_REFLECTION, keys(100_000), "4096 bytes"),
        ] {
            let refusal = send(name, path, message).await.unwrap_err();
            assert!(refusal.message().contains(limit), "{name} {path}: {refusal}");
        }
        let calls = field(1, &field(2, &empty_conditions(500_000)));
        let answers =
            Answers::decode(send("TM1", wire::TRANSACT_MANY, calls).await.unwrap().unwrap()).unwrap();
        let result = &answers.answers[0].result;
        assert!(matches!(result, Some(answer::Result::Refusal(it)) if it.contains("is 50000")), "{result:?}");
    };
    bystander.beside(careless).await;
    for (after, before) in peaks().into_iter().zip(before) {
        assert!(after < before + 64 * MIB, "it took {} MiB", (after - before) / MIB);
    }
}

#[tokio::test]
async fn every_method_refuses_a_compression_as_grpc_specifies() {
    let cluster = Cluster::found(1, 1).await;
    let of_tm = [wire::TRANSACT, wire::TRANSACT_MANY, wire::SCAN, wire::STATUS, HEALTH, REFLECTION];
    let of_lm = [wire::STATUS, ADMIN, HEALTH, OLD_REFLECTION];
    for (name, path) in of_tm.map(|path| ("TM1", path)).into_iter().chain(of_lm.map(|path| ("LM1", path))) {
        let channel = connect(&cluster, name).await;
        let refusal =
            async |encoding, flag| call(channel.clone(), path, encoding, body(flag, b"x")).await.unwrap_err();
        for flag in [0, 1] {
            let refusal = refusal(Some("snappy"), flag).await;
            let accepted = refusal.metadata().get("grpc-accept-encoding");
            let is_right =
                refusal.code() == Code::Unimplemented && accepted.is_some_and(|it| it == "identity");
            assert!(is_right && refusal.message().contains("snappy"), "{name} {path}: {refusal:?}");
        }
        for encoding in [None, Some("identity")] {
            let refusal = refusal(encoding, 1).await;
            assert!(
                refusal.code() == Code::Internal && refusal.message().contains("flag"),
                "{name} {path}: {refusal}"
            );
        }
    }
}
