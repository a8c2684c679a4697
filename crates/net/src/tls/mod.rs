//! Mutual TLS from a folder of PEM files.
//!
//! [`Files`] are the bytes of the folder, and [`Credentials`] what they mean. A certificate says who its holder is in its
//! [`Subject`], and [`explain`] names the field for which one is refused.

mod credentials;
mod files;
mod refusal;
mod subject;

pub use credentials::Credentials;
pub use files::{BadFile, Files};
pub use refusal::{NOT_YET_VALID, explain, explain_handshake};
pub use subject::{Subject, Validity};

/// The host name that every client asks for, whatever the server's address.
pub const SERVER_NAME: &str = "dadtkv";
