//! What a client hears from a TM, beyond what the released [`Reply`] can say.

use dadtkv_core::Details;
use dadtkv_proto::Reply;
use dadtkv_proto::wire::{self, StampRefusal, Unreadable};

use crate::Trouble;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Heard {
    pub(crate) reply: Reply,
    pub(crate) details: Option<Box<Details>>,
    /// Whether the reply refuses a stamp, and the call has run nowhere and never will.
    pub(crate) has_not_run: bool,
}

/// The answer to a call on a stream, after the call's tag.
pub(crate) type Tagged = (u64, Result<Heard, Trouble>);

impl Heard {
    fn new(reply: Reply, refusal: impl FnOnce() -> Option<StampRefusal>) -> Self {
        let has_not_run = matches!(reply, Reply::BadStamp(_)) && refusal().is_some_and(|it| it.not_run);
        Heard { reply, details: None, has_not_run }
    }

    /// Reads a `TransactResponse`.
    pub(crate) fn read(response: &[u8]) -> Result<Self, Unreadable> {
        Ok(Heard::new(wire::read_response(response)?, || StampRefusal::in_response(response)))
    }

    /// Takes the next answer off the front of an `Answers`, and gives it with its tag.
    pub(crate) fn take(answers: &mut &[u8]) -> Result<Option<Tagged>, Unreadable> {
        if let Some((tag, executed)) = wire::take_executed(answers) {
            return Ok(Some((tag, executed.map(Heard::from).map_err(Trouble::from))));
        }
        let before = *answers;
        let Some(wire::Answer { tag, reply }) = wire::take_answer(answers)? else { return Ok(None) };
        let refusal = || StampRefusal::in_answers(&before[..before.len() - answers.len()]);
        Ok(Some((tag, reply.map(|reply| Heard::new(reply, refusal)).map_err(trouble_of))))
    }
}

impl From<Reply> for Heard {
    fn from(reply: Reply) -> Self {
        Heard { reply, details: None, has_not_run: false }
    }
}

impl From<wire::Executed> for Heard {
    fn from(wire::Executed { reply, details, stamp_refusal, .. }: wire::Executed) -> Self {
        let details = (details != Details::default()).then(|| Box::new(details));
        Heard { details, ..Heard::new(reply, || stamp_refusal) }
    }
}

/// A cause with no known start may be that of a reply which makes no sense, so its call may have run.
fn trouble_of(cause: String) -> Trouble {
    match (cause.strip_prefix(wire::DENIED), cause.strip_prefix(wire::INVALID)) {
        (Some(cause), _) => Trouble::Denied(cause.to_owned()),
        (_, Some(cause)) => Trouble::Refused(cause.to_owned()),
        _ => Trouble::Broken(cause),
    }
}
