//! Remote clients: the production client logic, on connections that break.

use std::time::Duration;

use htr::sans_io;
use htr::sans_io::{Action, Submission, decode_answer};
use htr_paxos::Time;

use super::coverage::Path;
use super::event::{ConnectionId, Event, MachineId, ToClient, ToServer};
use super::requests::{Client, Kind, Request, Sent};
use super::workload::{Change, Effect, Look};
use super::world::World;
use crate::random::RngExt;

/// How long a replica may take to notice that a connection has broken.
const LINGER_MAX: Duration = Duration::from_secs(1);

impl World {
    fn connection(&self, client: usize) -> ConnectionId {
        let serial = self.clients[client].serial;
        ConnectionId { client, serial }
    }

    pub fn submit_remotely(
        &mut self,
        client: usize,
        Request {
            kind,
            work,
            options,
            ..
        }: Request,
    ) {
        let (request, work) = (work.request, work.encode());
        let submission = match kind {
            Kind::Update | Kind::Closure => Submission::new(Change::<1>(work), options),
            Kind::Irrevocable => Submission::new(Effect::<1>(work), options),
            Kind::Query | Kind::Read => Submission::new(Look(work), options),
        };
        let Client {
            logic, requests, ..
        } = &mut self.clients[client];
        let id = logic.submit(self.queue.now(), submission.expect("work is plain data"));
        requests.insert(
            id,
            Sent {
                request,
                unheard: false,
            },
        );
        self.drive_client(client);
    }

    pub fn cancel_remotely(&mut self, client: usize) {
        let Client {
            logic, requests, ..
        } = &mut self.clients[client];
        if let Some(&latest) = requests.keys().next_back() {
            logic.cancel(latest);
            self.drive_client(client);
        }
    }

    pub fn drive_client(&mut self, client: usize) {
        while let Some(action) = self.clients[client].logic.poll_action() {
            match action {
                Action::Connect => {
                    self.hang_up(client);
                    // Progress relies on trying the addresses in turn, as a real client does.
                    let server = match self.healed {
                        true => (self.clients[client].last_tried + 1) % self.machines.len(),
                        false => self.any_machine(),
                    };
                    self.clients[client].last_tried = server;
                    self.clients[client].server = Some(server);
                    self.send_to_server(client, ToServer::Open);
                }
                Action::Send(call, bytes) => {
                    self.send_to_server(client, ToServer::Call(call, bytes))
                }
                Action::Finish(id, answer) => {
                    let sent = self.clients[client].requests.remove(&id);
                    let sent = sent.expect("a client finishes each request once");
                    let answer = decode_answer(answer);
                    self.observer
                        .reach_if(sent.unheard && answer.is_ok(), Path::ResultRecovered);
                    let version = self.finish(sent.request, &answer);
                    self.clients[client].seen = self.clients[client].seen.max(version);
                }
            }
        }
        self.collect_remote_changes(client);
        self.observer.check(self.clients[client].check_clock());
        let due = self.clients[client].logic.poll_timeout();
        if self.clients[client].wakeup.lower(due) {
            self.queue.at(
                due,
                Event::Client(self.connection(client), ToClient::Timeout),
            );
        }
    }

    fn next_arrival(&mut self, client: usize, direction: usize) -> Time {
        let arrival = self.queue.now() + self.rng.up_to(self.plan.network.delay_max);
        let last = &mut self.clients[client].arrivals[direction];
        *last = arrival.max(*last);
        *last
    }

    fn send_to_server(&mut self, client: usize, message: ToServer) {
        if let Some(server) = self.clients[client].server {
            let arrival = self.next_arrival(client, 0);
            self.queue.at(
                arrival,
                Event::Server(server, self.connection(client), message),
            );
        }
    }

    fn send_to_client(&mut self, connection: ConnectionId, message: ToClient) {
        let arrival = self.next_arrival(connection.client, 1);
        self.queue.at(arrival, Event::Client(connection, message));
    }

    /// Ends the client's connection. Calls that are under way still reach the replica.
    fn hang_up(&mut self, client: usize) {
        let connection = self.connection(client);
        let Client {
            serial,
            server,
            arrivals,
            requests,
            ..
        } = &mut self.clients[client];
        *serial += 1;
        for sent in requests.values_mut() {
            sent.unheard |= self
                .observer
                .history(|it| it.requests.has_committed(sent.request));
        }
        if let Some(server) = server.take() {
            let noticed = arrivals[0].max(self.queue.now()) + self.rng.spread(LINGER_MAX);
            self.queue
                .at(noticed, Event::Server(server, connection, ToServer::Close));
        }
    }

    pub fn drop_any_connection(&mut self) {
        if !self.clients.is_empty() {
            let client = self.rng.u8(..self.clients.len() as u8).into();
            self.client_event(self.connection(client), ToClient::Closed);
        }
    }

    pub fn close_connections_to(&mut self, id: MachineId) {
        self.replies.lock().clear();
        for client in 0..self.clients.len() {
            if self.clients[client].server == Some(id) {
                self.send_to_client(self.connection(client), ToClient::Closed);
            }
        }
    }

    pub fn client_event(&mut self, connection: ConnectionId, event: ToClient) {
        let (now, client) = (self.queue.now(), &mut self.clients[connection.client]);
        let current = client.serial == connection.serial && client.server.is_some();
        match event {
            ToClient::Timeout if client.wakeup.take(now) => client.logic.handle_timeout(now),
            ToClient::Timeout => return,
            _ if !current => return,
            ToClient::Connected => client.logic.handle_connected(now),
            ToClient::Reply(call, bytes)
                if self.healed || !self.rng.percent(self.plan.reply_loss_percent) =>
            {
                self.observer.hash(crc32fast::hash(&bytes).into());
                client.logic.handle_reply(now, call, &bytes);
            }
            ToClient::Reply(..) | ToClient::Closed => {
                self.observer
                    .reach_if(matches!(event, ToClient::Reply(..)), Path::ReplyLost);
                self.observer.note(format_args!("{connection:?} breaks"));
                client.logic.handle_closed(now, "the connection broke");
                self.hang_up(connection.client);
            }
        }
        self.drive_client(connection.client);
    }

    pub fn server_event(&mut self, id: MachineId, connection: ConnectionId, event: ToServer) {
        let Some(process) = &mut self.machines[id].process else {
            return self.send_to_client(connection, ToClient::Closed);
        };
        match (event, process.connections.get(&connection)) {
            (ToServer::Open, _) => {
                self.observer
                    .note(format_args!("r{id} accepts {connection:?}"));
                process
                    .connections
                    .insert(connection, sans_io::connection(&process.replica));
                self.send_to_client(connection, ToClient::Connected);
            }
            (ToServer::Call(call, bytes), Some(server)) => {
                let replies = self.replies.clone();
                server.call(&bytes, move |reply| {
                    replies.lock().push((connection, call, reply))
                });
            }
            (ToServer::Call(..), None) => self.send_to_client(connection, ToClient::Closed),
            (ToServer::Close, _) => drop(process.connections.remove(&connection)),
        }
        self.wake_workers(id);
        self.after_replica(id);
    }

    pub fn send_replies(&mut self) {
        let replies = std::mem::take(&mut *self.replies.lock());
        for (connection, call, bytes) in replies {
            self.send_to_client(connection, ToClient::Reply(call, bytes));
        }
    }
}
