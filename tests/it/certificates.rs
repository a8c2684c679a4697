//! The life of certificates: renewal, revocation, a new authority, and those of a company's own.

use std::fs;
use std::time::{Duration, SystemTime};

use dadtkv_client::{Client, KeyRange, Options, Tls};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose, SanType, date_time_ymd,
};
use rustix::process::Signal;

use crate::harness::{BRIEFLY, Cluster, PATIENCE, Site, commit, next_changes, swap, until};

const EXPIRY: &str = "dadtkv_certificate_expiry_timestamp_seconds";

fn params(name: &str, unit: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.distinguished_name.push(DnType::OrganizationalUnitName, unit);
    params
}

/// Writes a folder like that of `control certs`, with a certificate of the site's authority that `adjust` has changed.
pub(crate) fn reissue(
    site: &Site,
    folder: &str,
    (name, rank): (&str, &str),
    adjust: impl FnOnce(&mut CertificateParams),
) {
    let authority = site.read("certs/authority/ca.pem");
    let signer = KeyPair::from_pem(&site.read("certs/authority/key.pem")).unwrap();
    let (mut params, key) = (params(name, rank), KeyPair::generate().unwrap());
    adjust(&mut params);
    let certificate = params.signed_by(&key, &Issuer::from_ca_cert_pem(&authority, signer).unwrap()).unwrap();
    fs::create_dir_all(site.path(folder)).unwrap();
    for (file, text) in [("ca", authority), ("key", key.serialize_pem()), ("cert", certificate.pem())] {
        site.write(&format!("{folder}/{file}.pem"), &text);
    }
}

async fn secured(tm_count: usize, options: &str) -> Cluster {
    let mut cluster = Cluster::new(tm_count, 1, "").with_metrics();
    cluster.control(&format!("certs {options}")).await.exits(0);
    cluster.secure().await;
    cluster.started().await
}

/// A client of TM1 with the certificate in `folder`.
fn client(cluster: &Cluster, folder: &str, timeout: Duration) -> Client {
    let (tls, mut options) = (Tls::from_directory(cluster.path(folder)).unwrap(), Options::default());
    options.timeout = timeout;
    Client::with_options(vec![cluster.endpoint("TM1").secured(&tls)], options).unwrap()
}

/// Waits until every server has taken up the files that are now in its folder.
async fn reload(cluster: &mut Cluster) {
    for name in cluster.names() {
        let count = |cluster: &Cluster| cluster.log(&name).matches("have not changed").count();
        let before = count(cluster);
        until("a reload", async || {
            cluster.assert_none_died();
            cluster.signal(&name, Signal::HUP);
            count(cluster) > before
        })
        .await;
    }
}

#[tokio::test]
async fn a_renewed_certificate_is_served_with_no_restart_and_a_bad_file_changes_nothing() {
    let mut cluster = secured(1, "--days 5").await;
    cluster.logs("TM1", "expires within 5 days").await;
    let in_days = |seconds: f64| {
        ((seconds - SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64()) / 86_400.0).round()
    };
    assert_eq!(in_days(cluster.metric("TM1", EXPIRY).await), 5.0);
    cluster.control("certs").await.exits(0).mentions(&["certs/TM1 needs `control certs --renew`"]);

    let whole = cluster.read("certs/TM1/cert.pem");
    cluster.write("certs/TM1/cert.pem", &whole[..200]);
    cluster.logs("TM1", "keeping the old certificates").await;
    until("the metric", async || cluster.metric("TM1", "dadtkv_certificate_reload_failed").await == 1.0)
        .await;
    cluster.control("put k 1 --tls certs/client").await.exits(0);
    cluster.write("certs/TM1/cert.pem", &whole);

    assert_eq!(cluster.control("certs --renew").await.exits(0).stdout.matches("renewed").count(), 5);
    until("the new certificate", async || in_days(cluster.metric("TM1", EXPIRY).await) == 730.0).await;
    reload(&mut cluster).await;
    // A client that refuses the old certificate shows which one is served.
    cluster.write("old.pem", &whole);
    cluster.control("certs --revoke old.pem").await.exits(0);
    cluster.control("put k 2 --tls certs/client").await.exits(0);
    assert!(!cluster.control("certs --renew").await.exits(0).stdout.contains("renewed"));
}

#[tokio::test]
async fn renewal_mends_an_expiry_and_an_old_address_and_keeps_what_a_holder_may_do() {
    let mut cluster = Cluster::new(1, 1, "").with_metrics();
    cluster.control("certs --days 1 --limited shop --write shop/").await.exits(0);
    cluster.control("certs --renew").await.exits(0);
    cluster.secure().await;
    cluster.place("TM1", "localhost");
    reissue(&cluster, "certs/reader", ("reader", "reader"), |it| it.not_after = date_time_ymd(2001, 1, 1));
    cluster.revive_all().await;
    cluster.logs("TM1", "does not name the host localhost").await;

    let renewed = cluster.control("certs --renew").await.exits(0).stdout;
    assert!(renewed.contains("old address") && renewed.contains("has expired"), "{renewed}");
    assert_eq!(renewed.matches("renewed").count(), 2, "{renewed}");
    until("the metric", async || cluster.metric("TM1", "dadtkv_certificate_names_host").await == 1.0).await;
    cluster.control("put shop/k 1 --tls certs/shop").await.exits(0);
    cluster.control("get shop/k --tls certs/reader").await.exits(0);
    for holder in ["shop", "reader"] {
        cluster
            .control(&format!("put k 1 --tls certs/{holder}"))
            .await
            .exits(1)
            .mentions(&["permission denied"]);
    }
}

#[tokio::test]
async fn a_revoked_holder_loses_its_open_connections_and_every_certificate_that_it_has_had() {
    let mut cluster = secured(1, "--days 5 --client leaked").await;
    cluster.copy_folder("certs/leaked", "stolen");
    cluster.control("certs --renew").await.exits(0);
    let (thief, honest) = (client(&cluster, "stolen", BRIEFLY), cluster.client_at("TM1"));
    until("the thief's first write", async || thief.transact(&swap("k", 1)).await.is_ok()).await;
    let mut watch = honest.watch(KeyRange::only("after")).await.unwrap();

    cluster.control("certs --revoke nobody").await.exits(2);
    assert!(cluster.control("certs --revoke leaked").await.exits(0).stdout.contains("2 certificates"));
    cluster.logs("TM1", "closing the connections with a certificate of \"leaked\": it is revoked").await;
    reload(&mut cluster).await;
    fs::remove_file(cluster.path("certs/TM1/crl.pem")).unwrap();
    cluster.logs("TM1", "it is gone").await;
    thief.transact(&swap("k", 2)).await.unwrap_err();
    cluster
        .control("put k 3 --tls certs/leaked --timeout-ms 1500")
        .await
        .exits(1)
        .mentions(&["it is revoked"]);
    cluster.logs("TM1", "invalid peer certificate: it is revoked").await;
    assert_eq!(commit(&honest, swap("after", 1).read("k")).await, [None, Some(1)]);
    next_changes(&mut watch).await;

    fs::remove_dir_all(cluster.path("certs/leaked")).unwrap();
    cluster.control("certs --client leaked").await.exits(0);
    cluster.control("put k 4 --tls certs/leaked").await.exits(0);
}

#[tokio::test]
async fn the_authority_is_rotated_while_a_client_works() {
    let mut cluster = secured(2, "").await;
    cluster.copy_folder("certs/client", "old");
    let (working, old) = (client(&cluster, "certs/client", PATIENCE), client(&cluster, "old", BRIEFLY));
    until("a write under the old authority", async || old.transact(&swap("k", 0)).await.is_ok()).await;
    cluster.control("certs --rotate end").await.exits(2).mentions(&["no rotation"]);
    for (step, value) in ["--rotate begin", "--renew", "--rotate end"].into_iter().zip(0..) {
        cluster.control(&format!("certs {step}")).await.exits(0);
        reload(&mut cluster).await;
        assert_eq!(commit(&working, swap("k", value + 1).write(step, 1)).await, [Some(value)]);
        if value == 0 {
            cluster.control("certs --rotate end").await.exits(2).mentions(&["--renew first"]);
        }
    }
    old.transact(&swap("k", 9)).await.unwrap_err();
    cluster.control("health --wait-ms 80000 --tls certs/admin").await.exits(0);
}

/// A root, and an intermediate authority that issues as cert-manager stores it.
struct Company {
    root: String,
    intermediate: (String, Issuer<'static, KeyPair>),
}

impl Company {
    fn new() -> Self {
        let authority = |name| {
            let mut params = params(name, "Security");
            (params.is_ca, params.key_usages) =
                (IsCa::Ca(BasicConstraints::Unconstrained), vec![KeyUsagePurpose::KeyCertSign]);
            (params, KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384).unwrap())
        };
        let ((root, root_key), (issuing, key)) = (authority("Root"), authority("Issuing"));
        let intermediate = issuing.signed_by(&key, &Issuer::from_params(&root, &root_key)).unwrap().pem();
        Company {
            root: root.self_signed(&root_key).unwrap().pem(),
            intermediate: (intermediate, Issuer::new(issuing, key)),
        }
    }

    fn issue(&self, site: &Site, folder: &str, params: &CertificateParams) {
        let key = KeyPair::generate().unwrap();
        let chain = params.signed_by(&key, &self.intermediate.1).unwrap().pem() + &self.intermediate.0;
        fs::create_dir_all(site.path(folder)).unwrap();
        for (file, text) in [("ca.crt", &self.root), ("tls.crt", &chain), ("tls.key", &key.serialize_pem())] {
            site.write(&format!("{folder}/{file}"), &text.replace('\n', "\r\n"));
        }
    }
}

#[tokio::test]
async fn a_companys_certificates_work_and_a_refusal_names_the_field() {
    let (site, company) = (Site::new(1, 1), Company::new());
    let by_uri = |uri: &str| {
        let mut params = params("db.example.com", "Engineering");
        params.subject_alt_names = vec![
            SanType::DnsName("db.example.com".try_into().unwrap()),
            SanType::URI(uri.try_into().unwrap()),
        ];
        params
    };
    let mut nameless = by_uri("dadtkv:client:shop");
    nameless.distinguished_name = DistinguishedName::new();
    for (folder, params) in
        [("TM1", by_uri("dadtkv:member:TM1")), ("LM1", params("LM1", "member")), ("shop", nameless)]
    {
        company.issue(&site, folder, &params);
    }
    let mut servers =
        ["TM1", "LM1"].map(|name| site.start(&format!("node {name} --data data/{name} --tls {name}")));
    site.control("put k 1 --tls shop --timeout-ms 80000").await.exits(0);
    site.control("member --tls shop").await.exits(1).mentions(&["the client certificate of \"shop\""]);

    let mut web = by_uri("dadtkv:member:TM1");
    web.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    let mut torn = by_uri("dadtkv:member:TM1");
    torn.distinguished_name.push(DnType::OrganizationalUnitName, "reader");
    let flawed = [
        (web, "extendedKeyUsage"),
        (params("TM1", "Engineering"), "no OU"),
        (torn, "OU=reader"),
        (by_uri("dadtkv:x"), "subjectAltName"),
    ];
    for (params, field) in flawed {
        company.issue(&site, "bad", &params);
        site.control("node TM1 --data other --tls bad").await.exits(2).mentions(&["bad/tls.crt", field]);
    }
    company.issue(&site, "bad", &params("shop", "Engineering"));
    site.control("put k 2 --tls bad --timeout-ms 1500").await.exits(1).mentions(&["has no OU"]);
    servers[0].says("has no OU").await;
    site.write("bad/tls.key", &site.read("TM1/tls.key"));
    site.control("get k --tls bad").await.exits(2).mentions(&["bad/tls.key", "not the key of"]);
}
