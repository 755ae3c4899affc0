//! A small client of the HTTP API. Each request has a connection of its own.

use axum::{
    body::{Body, BodyDataStream, to_bytes},
    http::{self, HeaderMap, Response, header},
};
use futures_util::StreamExt;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::{net::TcpStream, time::timeout};

use super::{Cluster, PATIENCE};

/// A request that has not been sent yet.
pub struct Request {
    address: String,
    head: http::request::Builder,
    body: Vec<u8>,
}

/// A whole response.
#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

/// The server-sent events of a watch.
pub struct Watch {
    chunks: BodyDataStream,
    unread: String,
}

/// One event. An event without a name has an empty one.
#[derive(Debug, Default, PartialEq)]
pub struct Event {
    pub name: String,
    pub data: Value,
    pub id: String,
}

impl Cluster {
    /// A request to the node `id`, given as in `GET /v1/counters`.
    pub fn http(&self, id: u64, line: &str) -> Request {
        let (method, target) = line.split_once(' ').unwrap();
        Request {
            address: self.http_address(id),
            head: http::Request::builder().method(method).uri(target),
            body: Vec::new(),
        }
    }
}

impl Request {
    pub fn header(mut self, name: &str, value: impl AsRef<str>) -> Self {
        self.head = self.head.header(name, value.as_ref());
        self
    }

    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        Self {
            body: body.into(),
            ..self
        }
    }

    pub fn json(self, json: impl ToString) -> Self {
        self.header("content-type", "application/json")
            .body(json.to_string())
    }

    /// Sends the request, and waits only for the head of its response.
    pub async fn open(self) -> Response<Body> {
        let mut request = self.head.body(Body::from(self.body)).unwrap();
        let own_host = self.address.parse().unwrap();
        request
            .headers_mut()
            .entry(header::HOST)
            .or_insert(own_host);

        let socket = TcpStream::connect(&self.address).await.unwrap();
        let (mut sender, connection) = http1::handshake(TokioIo::new(socket)).await.unwrap();
        tokio::spawn(connection);
        let response = timeout(PATIENCE, sender.send_request(request)).await;
        response.unwrap().unwrap().map(Body::new)
    }

    pub async fn send(self) -> Answer {
        let (head, body) = self.open().await.into_parts();
        let body = timeout(PATIENCE, to_bytes(body, usize::MAX)).await;
        Answer {
            status: head.status.as_u16(),
            headers: head.headers,
            body: body.unwrap().unwrap().into(),
        }
    }

    /// Sends the request, which has to succeed, and returns the JSON of its answer.
    pub async fn ok(self) -> Value {
        let answer = self.send().await;
        assert_eq!(answer.status, 200, "{}", answer.json());
        answer.json()
    }

    pub async fn watch(self) -> Watch {
        let response = self.open().await;
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        Watch {
            chunks: response.into_body().into_data_stream(),
            unread: String::new(),
        }
    }
}

impl Answer {
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    /// Checks that this is a refusal with `status`, whose reason or detail has `text`.
    #[track_caller]
    pub fn assert_refused(&self, status: u16, text: &str) {
        let problem = self.json();
        assert_eq!(self.status, status, "{problem}");
        assert_eq!(self.headers["content-type"], "application/problem+json");
        assert_eq!(problem["outcome"], "not_applied");
        let detail = problem["detail"].as_str().unwrap();
        assert!(
            problem["reason"] == text || detail.contains(text),
            "{problem} lacks {text}"
        );
    }
}

impl Watch {
    /// The next event that has data.
    pub async fn next(&mut self) -> Event {
        let next = async {
            loop {
                let event = self.next_block().await;
                if !event.data.is_null() {
                    return event;
                }
            }
        };
        timeout(PATIENCE, next).await.unwrap()
    }

    async fn next_block(&mut self) -> Event {
        while !self.unread.contains("\n\n") {
            let chunk = self.chunks.next().await.unwrap().unwrap();
            self.unread += str::from_utf8(&chunk).unwrap();
        }
        let end = self.unread.find("\n\n").unwrap();
        let block: String = self.unread.drain(..end + 2).collect();

        let mut event = Event::default();
        for line in block.lines() {
            match line.split_once(": ") {
                Some(("event", name)) => event.name = name.into(),
                Some(("data", data)) => event.data = serde_json::from_str(data).unwrap(),
                Some(("id", id)) => event.id = id.into(),
                _ => {}
            }
        }
        event
    }
}
