//! One certificate authority: its key, and what it signs.

use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use dadtkv_proto::SERVER_NAME;
use dadtkv_transport::{Prefixes, Rank};
use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, IsCa, Issuer, KeyIdMethod, KeyPair, KeyUsagePurpose, RevokedCertParams, SanType,
    SerialNumber,
};
use x509_parser::pem::{Pem, parse_x509_pem};

use super::files;

const AUTHORITY_DAYS: u32 = 20 * 365;
const DAY: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Authority {
    /// In PEM.
    pub(super) certificate: String,
    pub(super) key: String,
}

/// What a certificate says of its holder.
#[derive(Clone)]
pub(super) struct Holder {
    pub(super) name: String,
    pub(super) rank: Rank,
    pub(super) prefixes: Option<Prefixes>,
    /// Only a server has one.
    pub(super) host: Option<String>,
}

impl Holder {
    pub(super) fn unit(&self) -> &'static str {
        self.prefixes
            .as_ref()
            .filter(|_| self.rank == Rank::Client)
            .map_or(self.rank.name(), |_| Prefixes::UNIT)
    }
}

pub(super) fn decode(certificate: &str) -> anyhow::Result<Pem> {
    Ok(parse_x509_pem(certificate.as_bytes()).ok().context("it is not PEM")?.1)
}

fn params(name: &str, days: u32) -> anyhow::Result<CertificateParams> {
    let now = rcgen::date_time_ymd(1970, 1, 1) + SystemTime::UNIX_EPOCH.elapsed()?;
    let mut params = CertificateParams::default();
    // Another host's clock may be behind this one's.
    (params.not_before, params.not_after) = (now - DAY, now + DAY * days);
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    Ok(params)
}

impl Authority {
    pub(super) fn create(folder: &Path) -> anyhow::Result<()> {
        let mut params = params(&format!("DADTKV authority {:016x}", rand::random::<u64>()), AUTHORITY_DAYS)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let key = KeyPair::generate()?;
        files::create(
            folder,
            &[("ca.pem", &params.self_signed(&key)?.pem()), ("key.pem", &key.serialize_pem())],
        )
    }

    pub(super) fn read(folder: &Path) -> anyhow::Result<Self> {
        let read = || {
            let (certificate, key) =
                (files::read(&folder.join("ca.pem"))?, files::read(&folder.join("key.pem"))?);
            let authority = Authority { certificate, key };
            authority.issuer().map(|_| authority)
        };
        read().with_context(|| format!("cannot use the authority in {}", folder.display()))
    }

    fn issuer(&self) -> anyhow::Result<Issuer<'static, KeyPair>> {
        Ok(Issuer::from_ca_cert_pem(&self.certificate, KeyPair::from_pem(&self.key)?)?)
    }

    pub(super) fn has_issued(&self, certificate: &str) -> anyhow::Result<bool> {
        let (own, other) = (decode(&self.certificate)?, decode(certificate)?);
        Ok(own.parse_x509()?.subject().as_raw() == other.parse_x509()?.issuer().as_raw())
    }

    /// A new certificate and its key, in PEM.
    pub(super) fn issue(&self, holder: &Holder, days: u32) -> anyhow::Result<(String, String)> {
        let mut params = params(&holder.name, days)?;
        params.distinguished_name.push(DnType::OrganizationalUnitName, holder.unit());
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        if let Some(host) = &holder.host {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
            // Release 0.1.0 goes by the first name. Other programs check the host that they dial.
            let names = [SERVER_NAME, host.trim_matches(['[', ']', '.'])].map(String::from);
            params.subject_alt_names = CertificateParams::new(names)?.subject_alt_names;
        }
        for uri in holder.prefixes.iter().flat_map(Prefixes::uris) {
            params.subject_alt_names.push(SanType::URI(uri.try_into()?));
        }
        let key = KeyPair::generate()?;
        Ok((params.signed_by(&key, &self.issuer()?)?.pem(), key.serialize_pem()))
    }

    /// The list, in PEM, of those of the `revoked` certificates that this authority has issued. It is empty if there are none.
    pub(super) fn revocation_list(&self, revoked: &str) -> anyhow::Result<String> {
        let own = decode(&self.certificate)?;
        let own = own.parse_x509()?;
        let name =
            own.subject().iter_common_name().next().and_then(|it| it.as_str().ok()).unwrap_or_default();
        let (params, mut revoked_certs) = (params(name, AUTHORITY_DAYS)?, Vec::new());
        for certificate in files::certificates(revoked) {
            if self.has_issued(certificate)? {
                let serial_number = SerialNumber::from_slice(decode(certificate)?.parse_x509()?.raw_serial());
                let revocation_time = params.not_before;
                revoked_certs.push(RevokedCertParams {
                    serial_number,
                    revocation_time,
                    reason_code: None,
                    invalidity_date: None,
                });
            }
        }
        if revoked_certs.is_empty() {
            return Ok(String::new());
        }
        let list = CertificateRevocationListParams {
            this_update: params.not_before,
            next_update: params.not_after,
            crl_number: (revoked_certs.len() as u64).into(),
            issuing_distribution_point: None,
            revoked_certs,
            key_identifier_method: KeyIdMethod::Sha256,
        };
        // The authorities of release 0.1.0 lack this usage, which nobody asks of a trusted root, and rcgen asks of any issuer.
        let issuer = Some(self.issuer()?).filter(|it| it.key_usages().contains(&KeyUsagePurpose::CrlSign));
        let issuer = issuer.unwrap_or(Issuer::new(params, KeyPair::from_pem(&self.key)?));
        Ok(list.signed_by(&issuer)?.pem()?)
    }
}
