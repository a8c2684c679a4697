//! Messages, calls and link events.

use std::sync::mpsc;

use bytes::Bytes;
use dadtkv_core::limits::MESSAGE_BYTES;
use dadtkv_transport::limits::{INBOX_BYTES, QUEUE_BYTES};
use dadtkv_transport::{CallError, Incoming, Reply};
use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::net::TcpStream;

use crate::cluster::{Cluster, Peer, soon};

const MIB: usize = 1 << 20;

pub(crate) async fn pair() -> (Cluster, Peer, Peer) {
    let cluster = Cluster::new(&["a", "b"]);
    let [a, b] = cluster.start_all().await;
    (cluster, a, b)
}

pub(crate) async fn next_call(peer: &mut Peer) -> (Bytes, Reply) {
    match peer.next().await {
        Incoming::Call { payload, reply, .. } => (payload, reply),
        other => panic!("{other:?}"),
    }
}

pub(crate) fn number(value: u32) -> Bytes {
    value.to_be_bytes().to_vec().into()
}

#[tokio::test(flavor = "multi_thread")]
async fn messages_arrive_in_order() {
    let (_cluster, a, mut b) = pair().await;
    (0..20_000).for_each(|index| a.network.send(b.id, number(index)));
    for index in 0..20_000 {
        assert_eq!(b.message().await, (a.id, number(index)));
    }
    assert!(b.inbox.try_recv().is_none());
}

#[tokio::test(flavor = "multi_thread")]
async fn each_call_gets_its_own_answer() {
    let (_cluster, a, mut b) = pair().await;
    let to = b.id;
    let calls = join_all((0..1000).map(|index| a.network.call(to, number(index))));
    let (answers, ()) = tokio::join!(soon(calls), async {
        let mut calls = Vec::new();
        for _ in 0..1000 {
            calls.push(next_call(&mut b).await);
        }
        calls.into_iter().rev().for_each(|(payload, reply)| reply.send(payload));
    });
    assert_eq!(answers, (0..1000).map(number).map(Ok).collect::<Vec<_>>());
}

#[tokio::test]
async fn a_call_says_why_it_has_no_answer() {
    let (_cluster, a, mut b) = pair().await;
    let call = |to, payload| soon(a.network.call(to, payload));
    assert_eq!(call(a.id, number(0)).await, Err(CallError::NotAPeer));
    assert_eq!(call(b.id, vec![0; MESSAGE_BYTES + 1].into()).await, Err(CallError::TooLarge));
    let (answer, ()) = tokio::join!(call(b.id, number(0)), next_call(&mut b).map(drop));
    assert_eq!(answer, Err(CallError::Unanswered));
    let (answer, _reply) = tokio::join!(call(b.id, number(0)), async move { next_call(&mut b).await });
    assert_eq!(answer, Err(CallError::LinkDown));
}

#[tokio::test(flavor = "multi_thread")]
async fn large_payloads_pass_both_ways_and_keep_their_place() {
    let (_cluster, a, mut b) = pair().await;
    let largest =
        Bytes::from((0..=250).collect::<Vec<u8>>().repeat(MESSAGE_BYTES / 250)).slice(..MESSAGE_BYTES);
    let payloads = [number(1), largest.slice(..20 * MIB), largest.clone(), number(2)];
    payloads.iter().for_each(|payload| a.network.send(b.id, payload.clone()));
    for payload in payloads {
        assert!(b.message().await.1 == payload);
    }
    let echo = |(payload, reply): (Bytes, Reply)| reply.send(payload);
    let (answer, ()) = tokio::join!(soon(a.network.call(b.id, largest.clone())), next_call(&mut b).map(echo));
    assert!(answer.unwrap() == largest);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_change_of_a_link_is_reported_once() {
    let (cluster, mut a, mut b) = pair().await;
    let id = b.id;
    for _ in 0..10 {
        drop(b);
        assert!(matches!(a.next().await, Incoming::LinkDown(peer) if peer == id));
        assert_eq!(soon(a.network.call(id, number(0))).await, Err(CallError::LinkDown));
        b = cluster.start("b").await.unwrap();
        assert!(matches!(a.next().await, Incoming::LinkUp(peer) if peer == id));
        a.assert_reaches(&mut b).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_answer_to_a_returning_peers_first_message_is_not_lost() {
    let (cluster, mut a, mut b) = pair().await;
    for _ in 0..50 {
        drop(b);
        b = cluster.start("b").await.unwrap();
        b.assert_reaches(&mut a).await;
        a.assert_reaches(&mut b).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_waits_for_a_peer_that_does_not_read_is_bounded() {
    let (_cluster, mut a, mut b) = pair().await;
    let payload = Bytes::from(vec![0; MIB]);
    for _ in 0..300 {
        a.network.send(b.id, payload.clone());
        // A round trip gives the link time to move what it can. Answers pass a full inbox.
        let answer = |(_, reply): (Bytes, Reply)| reply.send(Bytes::new());
        let (answer, ()) = tokio::join!(soon(b.network.call(a.id, number(0))), next_call(&mut a).map(answer));
        answer.unwrap();
    }

    let mut received = 0;
    loop {
        // Once the queue has room again, this marks the end of what it held.
        a.network.send(b.id, Bytes::new());
        match b.message().await.1.len() {
            0 => break,
            bytes => received += bytes,
        }
    }
    let in_flight = 16 * MIB;
    assert!((QUEUE_BYTES..=QUEUE_BYTES + in_flight + INBOX_BYTES).contains(&received), "{received}");
}

#[tokio::test]
async fn a_frozen_peer_is_noticed_and_comes_back() {
    let cluster = Cluster::new(&["a", "b"]);
    let [_, b] = cluster.start_all().await.map(|peer| peer.id);
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let members = cluster.members.clone();
    let data = cluster.data("b");
    let frozen = runtime.spawn(async move {
        Peer::start(dadtkv_transport::Server::bind("b", members, &data).await.unwrap()).await.unwrap()
    });
    let mut frozen = frozen.await.unwrap();
    let mut a = cluster.start("a").await.unwrap();
    assert!(matches!(a.next().await, Incoming::LinkUp(_)));

    let (thaw, thawed) = mpsc::channel::<()>();
    runtime.spawn(async move { thawed.recv() });
    assert_eq!(soon(a.network.call(b, number(0))).await, Err(CallError::LinkDown));
    assert!(matches!(a.next().await, Incoming::LinkDown(_)));
    drop(thaw);
    assert!(matches!(a.next().await, Incoming::LinkUp(_)));
    a.assert_reaches(&mut frozen).await;
    runtime.shutdown_background();
}

#[tokio::test]
async fn the_last_handle_takes_the_port_and_every_task_with_it() {
    let (cluster, a, mut b) = pair().await;
    let Peer { id, network, inbox, .. } = a;
    drop(inbox);
    network.send(b.id, number(1));
    assert_eq!(b.message().await, (id, number(1)));
    let _silent_client = TcpStream::connect(&cluster.members[0].address).await.unwrap();
    drop((network, b));
    assert!(TcpStream::connect(&cluster.members[0].address).await.is_err());
    soon(async {
        while tokio::runtime::Handle::current().metrics().num_alive_tasks() > 0 {
            tokio::task::yield_now().await;
        }
    })
    .await;
}
