//! Why a request has failed, as a problem body of RFC 9457.

use std::fmt::Display;

use dadtkv_core::{AbortCause, Condition, Key};
use dadtkv_proto::wire::NEEDS_UPGRADE;
use hyper::StatusCode;
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue, RETRY_AFTER};
use schemars::JsonSchema;
use serde::Serialize;
use tonic::{Code, Status};

use super::exchange::Reply;
use super::json;
use crate::admission::Refusal;

pub(super) const MEDIA_TYPE: &str = "application/problem+json";

macro_rules! kinds {
    ($($name:ident: $status:literal $code:literal $title:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) enum Kind {
            $($name,)*
        }

        impl Kind {
            pub(super) const ALL: &[Kind] = &[$(Kind::$name,)*];

            /// The kind's status, its code and its title.
            pub(super) fn facts(self) -> (u16, &'static str, &'static str) {
                match self {
                    $(Kind::$name => ($status, $code, $title),)*
                }
            }

            fn uri(self) -> &'static str {
                match self {
                    $(Kind::$name => concat!("urn:dadtkv:problem:", $code),)*
                }
            }
        }
    };
}

kinds! {
    Invalid: 400 "invalid" "The request is malformed",
    Denied: 403 "denied" "The certificate does not allow the request",
    CrossOrigin: 403 "cross-origin" "The request comes from a web page",
    Absent: 404 "absent" "The key is absent",
    NoSuchRoute: 404 "no-such-route" "There is no such route",
    WrongMethod: 405 "wrong-method" "The route does not take the method",
    ConditionFailed: 409 "condition-failed" "A condition does not hold",
    OutOfBounds: 409 "out-of-bounds" "An add would pass a bound",
    Aborted: 409 "aborted" "The transaction cannot run on what its keys hold",
    CursorLost: 410 "cursor-lost" "The watch cannot go on from its cursor",
    PreconditionFailed: 412 "precondition-failed" "The key does not meet If-Match or If-None-Match",
    TooLarge: 413 "too-large" "The request is past a limit",
    KeyReused: 422 "idempotency-key-reused" "The idempotency key belongs to a different request",
    Busy: 429 "busy" "The client or the TM has too much in flight",
    NeedsUpgrade: 501 "needs-upgrade" "The cluster has servers of an earlier release",
    Unavailable: 503 "unavailable" "The TM cannot serve the request now",
    Unknown: 504 "unknown" "The request may have taken effect, or may still",
    StoreFull: 507 "store-full" "The store is full",
}

/// Why a request has failed.
#[derive(Debug, Serialize, JsonSchema)]
pub(super) struct Problem {
    #[serde(skip)]
    kind: Kind,
    /// The code, as a URI.
    r#type: &'static str,
    /// The kind of problem, for programs.
    code: &'static str,
    /// The kind of problem, for people.
    title: &'static str,
    status: u16,
    /// The cause.
    detail: Box<str>,
    outcome: Effect,
    /// The key that the problem is about.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>")]
    key: Option<Key>,
    /// The place of the first condition that does not hold, from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    condition: Option<u32>,
    #[serde(skip)]
    allowed_methods: Option<&'static str>,
}

/// `aborted` means that the request has had no effect, and never will. `unknown` means that it may have one, or that
/// an earlier request under its idempotency key may.
#[derive(Debug, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Effect {
    Aborted,
    Unknown,
}

impl Kind {
    pub(super) fn because(self, detail: impl Display) -> Problem {
        let (status, code, title) = self.facts();
        let outcome = if self == Kind::Unknown { Effect::Unknown } else { Effect::Aborted };
        let (r#type, detail) = (self.uri(), detail.to_string().into());
        Problem {
            kind: self,
            r#type,
            code,
            title,
            status,
            detail,
            outcome,
            key: None,
            condition: None,
            allowed_methods: None,
        }
    }
}

impl Problem {
    pub(super) fn wrong_method(allowed: &'static str) -> Self {
        Problem {
            allowed_methods: Some(allowed),
            ..Kind::WrongMethod.because(format_args!("the route takes {allowed}"))
        }
    }

    pub(super) fn busy() -> Self {
        Kind::Busy.because("too many requests are in flight")
    }

    pub(super) fn refused(cause: &str) -> Self {
        if cause.starts_with(NEEDS_UPGRADE) { Kind::NeedsUpgrade } else { Kind::Invalid }.because(cause)
    }

    /// This problem, for a request with an idempotency key. One that has not got to the key's record knows nothing of earlier
    /// requests under that key, and its client must not go on as if they had failed.
    pub(super) fn under_key(self) -> Self {
        let is_open = matches!(self.kind, Kind::Busy | Kind::Unavailable | Kind::StoreFull);
        Problem { outcome: if is_open { Effect::Unknown } else { self.outcome }, ..self }
    }

    pub(super) fn about(self, key: &Key) -> Self {
        Problem { key: Some(key.clone()), ..self }
    }
}

impl From<&AbortCause> for Problem {
    fn from(cause: &AbortCause) -> Self {
        match cause {
            AbortCause::ConditionFailed { index, condition: Condition::Key(key, _) } => {
                Problem { condition: Some(*index), ..Kind::ConditionFailed.because(cause).about(key) }
            }
            AbortCause::OutOfBounds(key) => Kind::OutOfBounds.because(cause).about(key),
            AbortCause::Overflow(key) | AbortCause::NotAnInteger(key) => {
                Kind::Aborted.because(cause).about(key)
            }
            AbortCause::StoreFull { .. } => Kind::StoreFull.because(cause),
            AbortCause::IdempotencyKeyReused => Kind::KeyReused.because(cause),
            _ => Kind::Aborted.because(cause),
        }
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Denied(cause) => Kind::Denied.because(cause),
            Refusal::TooLarge(cause) => Kind::TooLarge.because(cause),
            Refusal::Invalid(cause) => Problem::refused(&cause),
        }
    }
}

/// The end of a watch.
impl From<Status> for Problem {
    fn from(status: Status) -> Self {
        let kind = match status.code() {
            Code::InvalidArgument => return Problem::refused(status.message()),
            Code::OutOfRange => Kind::CursorLost,
            Code::PermissionDenied => Kind::Denied,
            Code::ResourceExhausted => Kind::Busy,
            _ => Kind::Unavailable,
        };
        kind.because(status.message())
    }
}

impl From<Problem> for Reply {
    fn from(problem: Problem) -> Self {
        let mut reply = json::reply(&problem);
        *reply.status_mut() = StatusCode::from_u16(problem.status).expect("every kind has a status");
        let headers = reply.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE));
        headers.extend(problem.allowed_methods.map(|methods| (ALLOW, HeaderValue::from_static(methods))));
        headers
            .extend(matches!(problem.kind, Kind::Busy | Kind::Unavailable).then(|| (RETRY_AFTER, 1.into())));
        reply
    }
}
