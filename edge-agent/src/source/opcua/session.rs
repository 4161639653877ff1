//! A session that knows its server's namespaces and limits, and reads within them.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use gapless_proto::cell::{Fault, Reason};
use gapless_proto::config::Access;
use gapless_proto::config::address::opcua::{Id, Namespace, Node};
use opcua_types::{
    AttributeId, ByteString, Guid, NodeId, ReadRequest, ReadValueId, StatusCode, TimestampsToReturn,
    VariableId,
};
use tokio::time::Instant;

use super::channel::{Channel, PATIENCE};
use super::failure::{Failure, code, garbled};
use super::handshake::Offer;
use super::reply::{Reply, Sample, Value};

/// In one request to a server that states no limit.
const MOST_NODES: usize = 1000;
/// How soon a node or a namespace that was missing is looked for again.
pub const LOOK_AGAIN: Duration = Duration::from_secs(5);

pub struct Session {
    pub channel: Channel,
    /// Without a request.
    pub life: Duration,
    /// For each reply.
    pub patience: Duration,
    pub namespaces: Vec<String>,
    listed_at: Instant,
    per_read: usize,
}

/// Whether a request with fewer nodes may do.
pub fn is_too_much(status: StatusCode) -> bool {
    use StatusCode as S;
    [S::BadTooManyOperations, S::BadRequestTooLarge, S::BadResponseTooLarge, S::BadEncodingLimitsExceeded]
        .contains(&code(status))
}

pub fn value_of(node_id: NodeId) -> ReadValueId {
    ReadValueId { node_id, attribute_id: AttributeId::Value as u32, ..Default::default() }
}

impl Session {
    pub async fn open(access: &Access, data_dir: &Path, patience: Duration) -> Result<Self, Fault> {
        Self::on(Offer::of(access, patience).await?, access, data_dir, patience).await
    }

    pub async fn on(
        offer: Offer,
        access: &Access,
        data_dir: &Path,
        patience: Duration,
    ) -> Result<Self, Fault> {
        let (channel, life) = offer.accept(access, data_dir, patience).await?;
        let (namespaces, listed_at) = (Vec::new(), Instant::now());
        let mut session =
            Self { channel, life, patience: patience.max(PATIENCE), namespaces, listed_at, per_read: 1 };
        let stated =
            session.limit(VariableId::Server_ServerCapabilities_OperationLimits_MaxNodesPerRead).await?;
        session.per_read = stated.min(MOST_NODES);
        session.list_namespaces().await?;
        session.patience = patience;
        Ok(session)
    }

    pub async fn own(&mut self, variable: VariableId) -> Result<Sample, Failure> {
        Ok(self.read(&[variable.into()]).await?.remove(0))
    }

    pub async fn limit(&mut self, variable: VariableId) -> Result<usize, Failure> {
        Ok(match self.own(variable).await?.value {
            Value::Number(_, most @ 1..) => usize::try_from(most).unwrap_or(usize::MAX),
            _ => usize::MAX,
        })
    }

    async fn list_namespaces(&mut self) -> Result<(), Failure> {
        let uri = |value| if let Value::Text(uri) = value { uri } else { String::new() };
        if let Value::List(uris) = self.own(VariableId::Server_NamespaceArray).await?.value {
            self.namespaces = uris.into_iter().map(uri).collect();
        }
        self.listed_at = Instant::now();
        Ok(())
    }

    /// The id that each node has in this session.
    pub async fn locate(&mut self, nodes: &[Arc<Node>]) -> Result<Vec<Result<NodeId, Fault>>, Failure> {
        if self.listed_at.elapsed() > LOOK_AGAIN
            && nodes.iter().any(|node| self.index_of(&node.namespace).is_err())
        {
            self.list_namespaces().await?;
        }
        let locate = |node: &Arc<Node>| {
            let namespace = self.index_of(&node.namespace)?;
            Ok(match &node.id {
                Id::Number(number) => NodeId::new(namespace, *number),
                Id::Text(text) => NodeId::new(namespace, text.clone()),
                Id::Guid(bytes) => NodeId::new(namespace, Guid::from_bytes(*bytes)),
                Id::Bytes(bytes) => NodeId::new(namespace, ByteString::from(bytes)),
            })
        };
        Ok(nodes.iter().map(locate).collect())
    }

    fn index_of(&self, namespace: &Namespace) -> Result<u16, Fault> {
        match namespace {
            Namespace::Index(index) => Ok(*index),
            Namespace::Uri(uri) => {
                let found = self.namespaces.iter().zip(0..=u16::MAX).find(|(own, _)| *own == uri);
                let missing = || Fault::new(Reason::REFUSED, format!("the server has no namespace {uri}"));
                found.map(|(_, index)| index).ok_or_else(missing)
            }
        }
    }

    /// A sample for each, in as many requests as it takes. A value that is too large even alone spoils only itself.
    pub async fn read(&mut self, mut nodes: &[NodeId]) -> Result<Vec<Sample>, Failure> {
        let (mut samples, mut most) = (Vec::new(), self.per_read);
        while !nodes.is_empty() {
            let (some, rest) = nodes.split_at(most.min(nodes.len()));
            let request = ReadRequest {
                timestamps_to_return: TimestampsToReturn::Neither,
                nodes_to_read: Some(some.iter().cloned().map(value_of).collect()),
                ..Default::default()
            };
            match self.channel.ask(request, self.patience).await {
                Ok(mut reply) => samples.extend(one_each(&mut reply, some.len(), Reply::sample)?),
                Err(Failure::Refused(status)) if is_too_much(status) && some.len() > 1 => {
                    most = some.len() / 2;
                    if code(status) == StatusCode::BadTooManyOperations {
                        self.per_read = most;
                    }
                    continue;
                }
                Err(Failure::Refused(status)) if is_too_much(status) => samples.push(Sample::bad(status)),
                Err(failure) => return Err(failure),
            }
            (nodes, most) = (rest, (2 * most).min(self.per_read));
        }
        Ok(samples)
    }
}

/// Results are known only by their place, so with one missing all could be another node's.
pub fn one_each<T>(
    reply: &mut Reply,
    asked: usize,
    item: impl FnMut(&mut Reply) -> Result<T, Fault>,
) -> Result<Vec<T>, Fault> {
    Some(reply.list(item)?)
        .filter(|results| results.len() == asked)
        .ok_or_else(|| garbled("the reply has another number of results than was asked for"))
}
