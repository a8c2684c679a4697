//! The fields of an `ExecuteResponse` that follow its `TransactResponse`.

use dadtkv_core::{Details, Item, Key, Page, Response};
use prost::Message;

use super::Unreadable;
use super::fields::{Reader, Writer, nested_bytes, take_entry};
use super::page::{scanned_bytes, write_scanned};
use super::response::usual_commit;
use super::stamp::StampRefusal;
use crate::{Reply, v1};

/// A page without its items, the items, and the size of both.
type MeasuredPage<'a> = (v1::Page, &'a [(Key, Item)], usize);

/// Those fields, measured and ready to be written.
#[derive(Debug, Default)]
pub(super) struct Extension<'a> {
    page: Option<MeasuredPage<'a>>,
    tail: v1::ExecuteResponse,
}

impl<'a> Extension<'a> {
    pub(super) fn of(ended: Option<&'a Response>) -> Self {
        let Some(response) = ended else { return Extension::default() };
        let page = response.page().map(|page| {
            let head = v1::Page::head_of(page);
            let size_bytes = head.encoded_len()
                + page.items.iter().map(|it| nested_bytes(scanned_bytes(it))).sum::<usize>();
            (head, &page.items[..], size_bytes)
        });
        Extension { page, tail: v1::ExecuteResponse::tail_of(response) }
    }

    pub(super) fn size_bytes(&self) -> usize {
        self.page.as_ref().map_or(0, |(.., size_bytes)| nested_bytes(*size_bytes)) + self.tail.encoded_len()
    }

    pub(super) fn write(&self, message: &mut Vec<u8>) {
        if let Some((head, items, size_bytes)) = &self.page {
            Writer(message).nested(2, *size_bytes);
            head.encode_raw(message);
            items.iter().for_each(|item| write_scanned(item, message, |_, _| false));
        }
        self.tail.encode_raw(message);
    }
}

/// What an `ExecuteResponse` says.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Executed {
    /// The TM's reply.
    pub reply: Reply,
    /// The details of a transaction that has ended.
    pub details: Details,
    /// The whole refusal, if the reply refuses a stamp.
    pub stamp_refusal: Option<StampRefusal>,
}

fn usual_scanned(mut scanned: Reader<'_>) -> Option<(Key, Item)> {
    let pair = (scanned.nested(1).unwrap_or(Reader(&[])).into_key()?, scanned.nested(2)?.into_item()?);
    scanned.end(pair)
}

fn usual_page(mut message: Reader<'_>) -> Option<Page> {
    let whole = message.0;
    message.nested(1).zip(message.nested(2))?;
    let mut page = Page::try_from(v1::Page::decode(&whole[..whole.len() - message.0.len()]).ok()?).ok()?;
    page.items = message.list(3, usual_scanned)?;
    message.end(page)
}

fn usual_executed(mut message: Reader<'_>) -> Option<Executed> {
    let reply = Reply::Ended(usual_commit(message.nested(1)?)?);
    let page = message.nested(2).map(usual_page);
    let tail = v1::ExecuteResponse::decode(message.0)
        .ok()
        .filter(|it| it.response.is_none() && it.page.is_none())?;
    let mut details = tail.into_details().ok()?;
    details.page = page.map_or(Some(None), |page| page.map(Some))?;
    Some(Executed { reply, details, stamp_refusal: None })
}

/// Reads an `ExecuteResponse`.
pub fn read_execute_response(message: &[u8]) -> Result<Executed, Unreadable> {
    if let Some(executed) = usual_executed(Reader(message)) {
        return Ok(executed);
    }
    let (reply, details) = v1::ExecuteResponse::decode(message)?.into_parts()?;
    let response = Reader(message).nested(1).filter(|_| matches!(reply, Reply::BadStamp(_)));
    Ok(Executed { reply, details, stamp_refusal: response.and_then(|it| StampRefusal::in_response(it.0)) })
}

/// Takes the next answer off the front of an `Answers` if it has the field `executed`, and gives it with its tag. Any other is
/// left for [`take_answer`](super::take_answer).
pub fn take_executed(answers: &mut &[u8]) -> Option<(u64, Result<Executed, Unreadable>)> {
    let mut rest = *answers;
    let (tag, executed) = Reader(take_entry(&mut rest).ok()??).into_entry(4)?;
    *answers = rest;
    Some((tag, read_execute_response(executed.0)))
}
