use futures_util::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

use super::*;

const TIMEOUT: Duration = Duration::from_millis(30);
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const SETTINGS: &[u8] = &[0, 0, 0, 4, 0, 0, 0, 0, 0];
const PING: &[u8] = &[0, 0, 8, 6, 0, 0, 0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8];
const PING_ANSWER: &[u8] = &[0, 0, 8, 6, 1, 0, 0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8];
/// The header of a DATA frame of 100 bytes.
const DATA: &[u8] = &[0, 0, 100, 0, 0, 0, 0, 0, 1];

/// A server's end of a connection whose settings have passed, and the client's end.
async fn connection() -> (KeepAlive<DuplexStream>, DuplexStream) {
    let (near, mut far) = duplex(64);
    let mut near = KeepAlive::new(near, Side::Server(Arc::default()), TIMEOUT);
    far.write_all(&[PREFACE, SETTINGS].concat()).await.unwrap();
    near.read_exact(&mut [0; 33]).await.unwrap();
    near.write_all(SETTINGS).await.unwrap();
    far.read_exact(&mut [0; 9]).await.unwrap();
    (near, far)
}

/// Reads all that has come, and fails if the connection has.
fn drain(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    while stream.read_buf(&mut bytes).now_or_never().transpose()?.is_some() {}
    Ok(bytes)
}

#[tokio::test]
async fn any_byte_stands_in_for_the_answer_to_a_ping_and_only_silence_fails() {
    let (mut near, mut far) = connection().await;
    near.write_all(PING).await.unwrap();
    for byte in PING_ANSWER {
        sleep(TIMEOUT / 4).await;
        far.write_u8(*byte).await.unwrap();
        assert_eq!(drain(&mut near).unwrap(), [*byte]);
    }
    sleep(2 * TIMEOUT).await;
    drain(&mut near).unwrap();

    drain(&mut far).unwrap();
    near.write_all(PING).await.unwrap();
    assert_eq!(near.read_u8().await.unwrap_err().kind(), io::ErrorKind::TimedOut);
}

#[tokio::test]
async fn a_blocked_write_lasts_while_bytes_come_and_those_bytes_are_read_later() {
    let (mut near, mut far) = connection().await;
    let frame = [DATA, &[0; 100]].concat();
    let mut write = Box::pin(near.write_all(&frame));
    for _ in 0..4 {
        far.write_all(RECEIPT).await.unwrap();
        assert!(write.as_mut().now_or_never().is_none());
        sleep(TIMEOUT).await;
    }
    assert_eq!(write.await.unwrap_err().kind(), io::ErrorKind::TimedOut);
    let mut bytes = [0; 36];
    near.read_exact(&mut bytes).await.unwrap();
    assert_eq!(bytes[..], RECEIPT.repeat(4));
}

#[tokio::test]
async fn a_receipt_follows_only_part_of_a_message_and_never_splits_a_frame() {
    let (mut near, mut far) = connection().await;
    let mut reaction = async |own: &[u8], theirs: &[u8]| {
        near.write_all(own).await.unwrap();
        far.write_all(theirs).await.unwrap();
        drain(&mut near).unwrap();
        drain(&mut far).unwrap()
    };
    assert_eq!(reaction(&[], SETTINGS).await, []);
    assert_eq!(reaction(&SETTINGS[..4], DATA).await, SETTINGS[..4]);
    assert_eq!(reaction(&SETTINGS[4..], &[0]).await, [&SETTINGS[4..], RECEIPT].concat());
}

#[tokio::test]
async fn a_client_that_never_begins_is_dropped() {
    let (near, _far) = duplex(64);
    let mut near = KeepAlive::new(near, Side::Server(Arc::default()), TIMEOUT);
    assert_eq!(near.read_u8().await.unwrap_err().kind(), io::ErrorKind::TimedOut);
}
