//! `TransactResponse` and `ExecuteResponse`, alone and as one of `Answers`.

use dadtkv_core::{Item, Outcome, Version};
use prost::Message;

use super::Unreadable;
use super::executed::Extension;
use super::fields::{
    Reader, Writer, id_bytes, nested_bytes, nonzero_bytes, number_bytes, take_entry, value_bytes,
};
use super::stamp::{StampRefusal, StampResponse};
use crate::{Malformed, Reply, v1};

/// A `TransactResponse` or an `ExecuteResponse` that is measured, and ready to be written.
#[derive(Debug)]
pub struct Response<'a>(Form<'a>, Option<Box<Extension<'a>>>);

#[derive(Debug)]
enum Form<'a> {
    Committed { reads: &'a [Option<Item>], version: Option<Version>, as_of: Version, size_bytes: usize },
    BadStamp(Box<StampResponse>),
    Other(Box<v1::TransactResponse>),
}

pub(super) fn item_bytes(Item { value, version, writer }: &Item) -> usize {
    nested_bytes(value_bytes(value)) + nonzero_bytes(version.0) + nested_bytes(id_bytes(*writer))
}

impl<'a> From<&'a Outcome> for Response<'a> {
    fn from(outcome: &'a Outcome) -> Self {
        let &Outcome::Committed { ref reads, version, as_of } = outcome else {
            return Reply::Ended(outcome.clone()).into();
        };
        let read_bytes = |read: &Option<Item>| read.as_ref().map_or(0, |item| nested_bytes(item_bytes(item)));
        let size_bytes = reads.iter().map(|read| nested_bytes(read_bytes(read))).sum::<usize>()
            + version.map_or(0, |version| number_bytes(version.0))
            + nonzero_bytes(as_of.0);
        Response(Form::Committed { reads, version, as_of, size_bytes }, None)
    }
}

impl From<Reply> for Response<'_> {
    fn from(reply: Reply) -> Self {
        Response(Form::Other(Box::new(reply.into())), None)
    }
}

impl From<StampRefusal> for Response<'_> {
    fn from(refusal: StampRefusal) -> Self {
        Response(Form::BadStamp(Box::new(StampResponse { bad_stamp: Some(refusal) })), None)
    }
}

impl From<Response<'_>> for v1::TransactResponse {
    fn from(response: Response<'_>) -> Self {
        match response.0 {
            Form::Committed { reads, version, as_of, .. } => {
                Reply::Ended(Outcome::Committed { reads: reads.to_vec(), version, as_of }).into()
            }
            Form::BadStamp(response) => {
                Reply::BadStamp(response.bad_stamp.unwrap_or_default().released()).into()
            }
            Form::Other(response) => *response,
        }
    }
}

impl<'a> Response<'a> {
    /// This `TransactResponse` within an `ExecuteResponse`, which has the details of `ended` if the transaction has ended.
    #[must_use]
    pub fn executed(self, ended: Option<&'a dadtkv_core::Response>) -> Self {
        Response(self.0, Some(Box::new(Extension::of(ended))))
    }

    /// How much [`write`](Self::write) appends.
    pub fn size_bytes(&self) -> usize {
        self.1
            .as_ref()
            .map_or(self.inner_bytes(), |rest| nested_bytes(self.inner_bytes()) + rest.size_bytes())
    }

    fn inner_bytes(&self) -> usize {
        match &self.0 {
            Form::Committed { size_bytes, .. } => nested_bytes(*size_bytes),
            Form::BadStamp(response) => response.encoded_len(),
            Form::Other(response) => response.encoded_len(),
        }
    }

    /// How much [`write_answer`](Self::write_answer) appends.
    pub fn answer_bytes(&self, tag: u64) -> usize {
        nested_bytes(nonzero_bytes(tag) + nested_bytes(self.size_bytes()))
    }

    /// Appends the response.
    pub fn write(&self, message: &mut Vec<u8>) {
        let Some(extension) = &self.1 else { return self.write_inner(message) };
        Writer(message).nested(1, self.inner_bytes());
        self.write_inner(message);
        extension.write(message);
    }

    fn write_inner(&self, message: &mut Vec<u8>) {
        let (reads, version, as_of, size_bytes) = match self.0 {
            Form::Committed { reads, version, as_of, size_bytes } => (reads, version, as_of, size_bytes),
            Form::BadStamp(ref response) => return response.encode_raw(message),
            Form::Other(ref response) => return response.encode_raw(message),
        };
        let mut writer = Writer(message);
        writer.nested(1, size_bytes);
        for read in reads {
            let Some(item) = read else {
                writer.nested(1, 0);
                continue;
            };
            let size_bytes = item_bytes(item);
            writer.nested(1, nested_bytes(size_bytes));
            writer.nested(1, size_bytes);
            writer.value(1, &item.value);
            writer.nonzero(2, item.version.0);
            writer.id(3, item.writer);
        }
        if let Some(version) = version {
            writer.number(2, version.0);
        }
        writer.nonzero(3, as_of.0);
    }

    /// Appends the response to an `Answers`.
    pub fn write_answer(&self, tag: u64, answers: &mut Vec<u8>) {
        Writer(answers).entry(tag, if self.1.is_some() { 4 } else { 2 }, self.size_bytes());
        self.write(answers);
    }
}

/// Appends the refusal of a call to an `Answers`.
pub fn write_refusal(tag: u64, cause: &str, answers: &mut Vec<u8>) {
    Writer(answers).entry(tag, 3, cause.len());
    answers.extend_from_slice(cause.as_bytes());
}

fn usual_read(mut read: Reader<'_>) -> Option<Option<Item>> {
    let Some(item) = read.nested(1) else { return read.end(None) };
    read.end(Some(item.into_item()?))
}

pub(super) fn usual_commit(mut response: Reader<'_>) -> Option<Outcome> {
    let mut committed = response.nested(1)?;
    let reads = committed.list(1, usual_read)?;
    let (version, as_of) = (committed.number(2).map(Version), Version(committed.number(3).unwrap_or(0)));
    response.end(committed.end(Outcome::Committed { reads, version, as_of })?)
}

/// Reads a `TransactResponse`.
pub fn read_response(message: &[u8]) -> Result<Reply, Unreadable> {
    match usual_commit(Reader(message)) {
        Some(outcome) => Ok(Reply::Ended(outcome)),
        None => Ok(v1::TransactResponse::decode(message)?.try_into()?),
    }
}

/// One of `Answers`.
#[derive(Debug, PartialEq, Eq)]
pub struct Answer {
    /// The tag of the call that this answers.
    pub tag: u64,
    /// The TM's reply, or else why it refused the call or why its reply makes no sense.
    pub reply: Result<Reply, String>,
}

/// Takes the next answer off the front of an `Answers`. It fails only if that breaks protobuf's rules.
pub fn take_answer(answers: &mut &[u8]) -> Result<Option<Answer>, Unreadable> {
    let Some(entry) = take_entry(answers)? else { return Ok(None) };
    if let Some((tag, response)) = Reader(entry).into_entry(2)
        && let Some(outcome) = usual_commit(response)
    {
        return Ok(Some(Answer { tag, reply: Ok(Reply::Ended(outcome)) }));
    }
    let v1::Answer { tag, result } = v1::Answer::decode(entry)?;
    let reply = match result {
        Some(v1::answer::Result::Response(response)) => {
            Reply::try_from(response).map_err(|it| it.to_string())
        }
        Some(v1::answer::Result::Refusal(cause)) => Err(cause),
        None => Err(Malformed("the result").to_string()),
    };
    Ok(Some(Answer { tag, reply }))
}
