//! The Lock service.

use bytes::Bytes;
use tonic::{Request, Response};

use super::queue::Queue;
use super::wire::lock_pb::{self, lock_server::Lock};
use super::wire::pb::{self, kv_server::Kv};
use super::{Etcd, Reply};

#[tonic::async_trait]
impl Lock for Etcd {
    async fn lock(&self, request: Request<lock_pb::LockRequest>) -> Reply<lock_pb::LockResponse> {
        let lock_pb::LockRequest { name, lease } = request.into_inner();
        let (place, header) = Queue::new(self, &name).acquire(lease, Bytes::new()).await?;
        Ok(Response::new(lock_pb::LockResponse { header, key: place.key }))
    }

    async fn unlock(&self, request: Request<lock_pb::UnlockRequest>) -> Reply<pb::Done> {
        let delete =
            request.map(|unlock| pb::DeleteRequest { key: unlock.key, ..Default::default() });
        Ok(self.delete_range(delete).await?.map(|deleted| pb::Done { header: deleted.header }))
    }
}
