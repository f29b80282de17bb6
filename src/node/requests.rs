//! What other threads may ask of a running node. Each call blocks until it has its answer.

use std::time::Duration;

use super::client::Errand;
use super::link::Link;
use super::{Driver, Progress, Transferred};
use crate::wire::NodeId;
use crate::wire::file::{Fault, Op, Request, Response};
use crate::wire::management::NodeEntry;

impl Driver {
    pub fn ping(&self, node: NodeId) -> Result<Duration, Fault> {
        self.run(async move |link, _| link.ping(node).await, &drop)
    }

    pub fn nodes(&self) -> Result<Vec<NodeEntry>, Fault> {
        self.run(async |link, _| link.nodes().await, &drop)
    }

    pub fn find(&self, name: String) -> Result<Option<NodeId>, Fault> {
        self.run(async move |link, _| link.find(&name).await, &drop)
    }

    /// A request that opens no session.
    pub fn ask(&self, node: NodeId, op: Op, request: Request) -> Result<Response, Fault> {
        let ask = async move |link: &Link, report| {
            link.patiently(&report, async || link.ask(node, op, request.clone(), drop).await).await
        };
        self.run(ask, &drop)
    }

    pub fn send(&self, errand: Errand, watch: &dyn Fn(Progress)) -> Result<Transferred, Fault> {
        self.run(async move |link, report| errand.send(link, &report).await, watch)
    }

    pub fn get(&self, errand: Errand, watch: &dyn Fn(Progress)) -> Result<Transferred, Fault> {
        self.run(async move |link, report| errand.get(link, &report).await, watch)
    }
}
