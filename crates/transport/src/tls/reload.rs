//! Follows a server's folder of certificates, and tells of a certificate that needs renewing.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use dadtkv_net::tls::{BadFile, Files, explain};
use metrics::gauge;
use tokio::time::timeout;
use tokio_rustls::rustls::pki_types::UnixTime;

use super::{Loaded, Tls};
use crate::limits::{EXPIRY_WARNING_INTERVAL, TLS_POLL_INTERVAL};
use crate::lock;
use crate::throttle::Throttle;

const DAY_SECONDS: i64 = 24 * 3600;

impl Tls {
    /// Runs for as long as the server, which others reach at `address`.
    pub(crate) async fn follow(self, address: String) {
        let host = address.rsplit_once(':').map_or(&*address, |(host, _)| host);
        let (mut warnings, mut failure) = (Throttle::default(), None);
        loop {
            gauge!("dadtkv_certificate_reload_failed").set(u8::from(failure.is_some()));
            self.publish(host, &warnings);
            let is_requested = timeout(TLS_POLL_INTERVAL, self.0.reload_requested.notified()).await.is_ok();
            let tls = self.clone();
            let Ok(result) = tokio::task::spawn_blocking(move || tls.read_again()).await else { return };
            // A cause may have the time in it.
            let kind = |it: &BadFile| (it.path.clone(), it.cause.split(':').next().map(str::to_owned));
            let earlier = std::mem::replace(&mut failure, result.as_ref().err().map(kind));
            let (server, folder) = (&self.0.name, &self.0.folder);
            match result {
                Ok(true) => {
                    tracing::info!(server, "reloaded the certificates in {folder:?}");
                    warnings = Throttle::default();
                }
                Ok(false) if is_requested => {
                    tracing::info!(server, "the certificates in {folder:?} have not changed")
                }
                Err(bad) if is_requested || earlier != failure => {
                    tracing::error!(server, "keeping the old certificates: {bad}");
                }
                Ok(false) | Err(_) => {}
            }
        }
    }

    /// Returns whether the files have changed.
    fn read_again(&self) -> Result<bool, BadFile> {
        let (files, old) = (Files::read(&self.0.folder)?, &self.loaded().files);
        if files == *old {
            return Ok(false);
        } else if let (Some(list), None) = (&old.revocations, &files.revocations) {
            return Err(list.bad("it is gone; put it back, or restart the server to forget its revocations"));
        }
        let in_use = files.certificate == old.certificate;
        let loaded = Arc::new(Loaded::new(files, &self.0.name, in_use)?);
        let peers = {
            let mut state = lock(&self.0.state);
            state.loaded = loaded.clone();
            Vec::from_iter(state.peers.iter().filter_map(Weak::upgrade))
        };
        let mut is_refused = HashMap::new();
        for peer in &peers {
            let warn = |error: &_| {
                let (server, name) = (&self.0.name, &peer.holder.name);
                tracing::warn!(
                    server,
                    "closing the connections with a certificate of {name:?}: {}",
                    explain(error)
                );
            };
            let check = || loaded.check(peer).inspect_err(warn).is_err();
            if *is_refused.entry((&peer.chain, peer.has_dialled)).or_insert_with(check) {
                peer.close.cancel();
            }
        }
        Ok(true)
    }

    fn publish(&self, host: &str, warnings: &Throttle) {
        let (loaded, now) = (self.loaded(), UnixTime::now().as_secs() as i64);
        let (validity, path, server) = (&loaded.validity, &loaded.files.certificate.path, &self.0.name);
        gauge!("dadtkv_certificate_expiry_timestamp_seconds").set(validity.not_after as f64);
        gauge!("dadtkv_certificate_names_host").set(u8::from(validity.names(host)));
        if (validity.names(host) && !validity.is_due(now)) || !warnings.allows_every(EXPIRY_WARNING_INTERVAL)
        {
            return;
        }
        const ADVICE: &str = "renew it with `control certs --renew`, or at your own authority";
        if validity.not_after < now {
            tracing::error!(
                server,
                "the certificate {path:?} has expired, so no new connection opens; {ADVICE}"
            );
        } else if validity.is_due(now) {
            let days = (validity.not_after - now + DAY_SECONDS - 1) / DAY_SECONDS;
            tracing::warn!(server, "the certificate {path:?} expires within {days} days; {ADVICE}");
        }
        if !validity.names(host) {
            tracing::warn!(
                server,
                "the certificate {path:?} does not name the host {host} in its subjectAltName, so clients that check host \
                 names refuse it; {ADVICE}"
            );
        }
    }
}
