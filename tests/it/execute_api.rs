//! The service `Transactions`, as a generated client in any language meets it.

use dadtkv_client::{KeyRange, Query, Transaction};
use dadtkv_proto::v1::transactions_client::TransactionsClient;
use dadtkv_proto::v1::{self, ExecuteRequest, ListRequest};
use tonic::Code;

use crate::harness::{Cluster, commit, stored};

#[tokio::test]
async fn the_generated_types_agree_with_the_library_and_bad_requests_are_named() {
    let cluster = Cluster::found(1, 1).await;
    let library = cluster.client_at("TM1");
    let mut service = TransactionsClient::new(cluster.endpoint("TM1").grpc().connect_lazy());
    commit(
        &library,
        ["a", "b", "c", "d"].into_iter().fold(Transaction::new(), |it, key| it.write(key, "text")),
    )
    .await;

    let page = Transaction::new().read_page(Query::reverse(KeyRange::all()).limit(2));
    let transaction =
        page.clone().read("a").delete_range(KeyRange::starting_at("c")).add_within("n", 1, ..=1);
    let id = library.new_id();
    let (_, details) = service
        .execute(ExecuteRequest::new(id, &transaction))
        .await
        .unwrap()
        .into_inner()
        .into_parts()
        .unwrap();
    assert_eq!(details.deleted, Some(2));
    assert_eq!(Some(&details), library.execute_as(id, &transaction).await.unwrap().details.as_deref());

    let mut request =
        ListRequest::new(library.new_id(), &Transaction::new(), &Query::reverse(KeyRange::all()).limit(1));
    request.query.as_mut().unwrap().after = Some("n".to_owned());
    let (mut stream, mut keys) = (service.list(request).await.unwrap().into_inner(), Vec::new());
    while let Some(response) = stream.message().await.unwrap() {
        keys.extend(response.items.into_iter().map(|item| item.key));
    }
    assert_eq!(keys, ["b"]);

    let request = |transaction: &Transaction, spoil: fn(&mut ExecuteRequest)| {
        let mut request = ExecuteRequest::new(library.new_id(), transaction);
        spoil(&mut request);
        request
    };
    for (request, cause) in [
        (request(&Transaction::new().write("n", 9), |it| it.bounds.push(v1::Bounds::default())), "bound"),
        (request(&transaction, |it| it.bounds[0].write = 7), "bound"),
        (request(&transaction, |it| it.range_deletes.resize(300, v1::KeyRange::default())), "ranges"),
        (request(&page, |it| it.page.as_mut().unwrap().projection = 9), "projection"),
        (request(&page, |it| it.transaction = None), "transaction"),
    ] {
        let status = service.execute(request).await.unwrap_err();
        assert!(
            status.code() == Code::InvalidArgument && status.message().contains(cause),
            "{cause}: {status}"
        );
    }
    assert_eq!(stored(&library, &["n"]).await, [Some(1)]);
}
