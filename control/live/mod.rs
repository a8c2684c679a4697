//! The live page of `run` and `up`: read-only, on loopback, and off unless asked for.

mod state;

use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::Context;
use axum::Router;
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use dadtkv_core::Event;
use dadtkv_report::Cast;
use tokio::net::TcpListener;

use self::state::Watcher;
use crate::output;
use crate::target::Contact;

#[derive(clap::Args)]
pub(crate) struct LiveOption {
    /// Serve a page that follows the cluster, on 127.0.0.1 at this port or at a free one
    #[arg(long, value_name = "PORT", num_args = 0..=1, require_equals = true, default_missing_value = "0")]
    live: Option<u16>,
}

/// Takes news for the page, if there is one.
#[derive(Default)]
pub(crate) struct Live(Option<(Arc<Watcher>, Cast)>);

impl LiveOption {
    /// Serves the page until the process ends, and says where.
    pub(crate) async fn start(&self, contacts: &[Contact], cast: Cast) -> anyhow::Result<Live> {
        let Some(port) = self.live else { return Ok(Live(None)) };
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await;
        let listener = listener.with_context(|| format!("cannot serve the live page at port {port}"))?;
        output::note(format_args!("The live page is at http://{}/", listener.local_addr()?));
        let watcher = Arc::new(Watcher::new(contacts.to_vec()));
        let state = async |State(watcher): State<Arc<Watcher>>| {
            (
                [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")],
                watcher.state().await,
            )
        };
        let routes = Router::new()
            .route("/", get(async || Html(dadtkv_report::live_page())))
            .route("/state.json", get(state))
            .layer(middleware::from_fn(keep_to_loopback))
            .with_state(watcher.clone());
        tokio::spawn(axum::serve(listener, routes).into_future());
        Ok(Live(Some((watcher, cast))))
    }
}

/// Any web site can make a name of its own lead to 127.0.0.1, and could then read the keys' names.
async fn keep_to_loopback(request: Request, next: Next) -> Response {
    let host = request.headers().get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    match host.split(':').next() {
        Some("127.0.0.1" | "localhost") => next.run(request).await,
        _ => (StatusCode::FORBIDDEN, "This page is served only as 127.0.0.1 or localhost.\n").into_response(),
    }
}

impl Live {
    pub(crate) fn tell(&self, line: impl FnOnce() -> String) {
        if let Some((watcher, _)) = &self.0 {
            watcher.tell(line());
        }
    }

    pub(crate) fn removed(&self, name: &str) {
        self.0.iter().for_each(|(watcher, _)| watcher.handle_removed(name));
    }

    /// Grants and epochs would crowd out all else, and the page shows the leases themselves.
    pub(crate) fn event(&self, name: &str, event: &Event) {
        if let Some((watcher, cast)) = &self.0
            && !matches!(
                event,
                Event::Granted { .. } | Event::GrantedRange { .. } | Event::EpochDecided { .. }
            )
            && let Some(text) = cast.describe(event)
        {
            watcher.tell(format!("{name} {text}"));
        }
    }
}
