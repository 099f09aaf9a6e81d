//! A worker: takes requests from the run queue.

use std::sync::Arc;

use super::algorithm::Runner;
use super::request::Request;
use super::shared::Node;

/// Runs one replica's requests, one step at a time.
pub struct Worker<S> {
    node: Arc<Node<S>>,
    runner: Runner,
}

impl<S> Worker<S> {
    pub(crate) fn new(node: Arc<Node<S>>) -> Self {
        let runner = Runner::new(node.environment.entropy());
        Worker { node, runner }
    }

    /// Runs the next request until it is finished, broadcast or made to wait. False if there
    /// was none.
    pub fn step(&mut self) -> bool {
        let request = self.node.queue.pop();
        request
            .map(|it| self.runner.transaction(&self.node, it))
            .is_some()
    }
}

/// Runs a request on its caller's thread, which would only wait for a worker otherwise.
pub(crate) fn run_here<S>(node: &Node<S>, request: Request<S>) {
    if node.queue.must_wait(&request) {
        return node.enqueue(request);
    }
    thread_local! {
        static RUNNER: std::cell::Cell<Option<Box<Runner>>> = const { std::cell::Cell::new(None) };
    }
    let kept = RUNNER.try_with(std::cell::Cell::take).ok().flatten();
    let mut runner = kept.unwrap_or_else(|| Box::new(Runner::new(node.environment.entropy())));
    runner.transaction(node, request);
    // A thread that is ending has nowhere to keep it.
    let _ = RUNNER.try_with(|place| place.set(Some(runner)));
}
