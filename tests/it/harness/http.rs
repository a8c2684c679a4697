//! A client of HTTP/1.1 on loopback, with one connection that it keeps.

use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::{HeaderMap, Request, Response};
use hyper_util::rt::TokioIo;
use serde_json::Value as Json;
use tokio::net::TcpStream;

use super::in_time;

/// A clone has a connection of its own.
pub(crate) struct Http {
    port: u16,
    sender: Option<SendRequest<Full<Bytes>>>,
}

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    /// It is null if the body is empty.
    pub(crate) json: Json,
}

impl Clone for Http {
    fn clone(&self) -> Self {
        Http::new(self.port)
    }
}

impl Http {
    pub(crate) fn new(port: u16) -> Http {
        Http { port, sender: None }
    }

    /// Sends a request such as `GET /health`, and returns once the head of its response has come.
    pub(crate) async fn open(
        &mut self,
        line: &str,
        headers: &[(&str, &str)],
        body: impl Into<Bytes>,
    ) -> anyhow::Result<Response<Incoming>> {
        let (method, target) = line.split_once(' ').expect("a method and a target");
        let mut request = Request::builder().method(method).uri(target);
        for (name, value) in
            [("host", "127.0.0.1")].iter().filter(|_| headers.iter().all(|it| it.0 != "host")).chain(headers)
        {
            request = request.header(*name, *value);
        }
        let kept = match self.sender.take() {
            Some(mut sender) => sender.ready().await.is_ok().then_some(sender),
            None => None,
        };
        let sender = match kept {
            Some(sender) => sender,
            None => {
                let socket = TcpStream::connect(("127.0.0.1", self.port)).await?;
                socket.set_nodelay(true)?;
                let (sender, connection) = handshake(TokioIo::new(socket)).await?;
                tokio::spawn(connection);
                sender
            }
        };
        Ok(self.sender.insert(sender).send_request(request.body(Full::new(body.into()))?).await?)
    }

    /// Sends a request, and reads the whole response.
    pub(crate) async fn send(
        &mut self,
        line: &str,
        headers: &[(&str, &str)],
        body: impl Into<Bytes>,
    ) -> Reply {
        let (head, body) = in_time(self.open(line, headers, body)).await.unwrap().into_parts();
        let body = in_time(body.collect()).await.unwrap().to_bytes();
        let json = if body.is_empty() { Json::Null } else { serde_json::from_slice(&body).unwrap() };
        Reply { status: head.status.as_u16(), headers: head.headers, json }
    }

    /// Sends a request with no headers and no body.
    pub(crate) async fn ask(&mut self, line: &str) -> Reply {
        self.send(line, &[], "").await
    }

    pub(crate) async fn transact(&mut self, body: Json) -> Reply {
        self.send("POST /v1/transact", &[], body.to_string()).await
    }
}

impl Reply {
    #[track_caller]
    pub(crate) fn ok(self) -> Json {
        assert_eq!(self.status, 200, "{self:?}");
        self.json
    }

    /// Checks that the request has certainly had no effect, for the problem of this status and code.
    #[track_caller]
    pub(crate) fn fails(self, status: u16, code: &str) -> Json {
        let found = (
            self.status,
            self.header("content-type"),
            self.json["code"].as_str(),
            self.json["outcome"].as_str(),
        );
        assert_eq!(
            found,
            (status, Some("application/problem+json"), Some(code), Some("aborted")),
            "{self:?}"
        );
        self.json
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }
}
