//! Deliveries that the server pushes.
//!
//! The server sends only as many deliveries as it has credit for. The first request grants it the
//! whole window, and later requests grant more as the caller takes deliveries.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex, PoisonError},
};

use tallystream_proto::{
    RESPONSE_BYTES_MAX,
    v1::{
        self, AcknowledgeRequest, Reader, SubscribeRequest, SubscribeResponse,
        consumer_service_client::ConsumerServiceClient,
    },
};
use tokio::{sync::mpsc, time::timeout_at};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Request, transport::Channel};

use super::{Consumer, Delivery, new_reader};
use crate::{
    Error, Result,
    resumable::{Opening, ResumableCall},
    servers::rpc,
};

/// More credit is granted each time that the caller has taken this fraction of the window.
const GRANTS_PER_WINDOW: u32 = 4;

/// A `Subscribe` call that is made again when it breaks.
type SubscribeCall = ResumableCall<CallState, SubscribeResponse>;

/// The sending half of the current call.
#[derive(Default)]
struct Grants {
    /// This queue needs no bound of its own, because the window limits the grants. Dropping the
    /// sender asks the server to end the call.
    sender: Option<mpsc::UnboundedSender<SubscribeRequest>>,
    /// How many deliveries of this call the caller has taken since the last grant.
    taken: u32,
}

/// What [`open`] needs to make a call, and where it leaves the call's sending half.
#[derive(Clone)]
struct CallState {
    /// The request that begins each call. Its `credit` is the window.
    first_request: SubscribeRequest,
    grants: Arc<Mutex<Grants>>,
}

impl CallState {
    fn grants(&self) -> std::sync::MutexGuard<'_, Grants> {
        self.grants.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Records that the caller has taken a delivery, and grants more credit if that is due.
    fn note_taken(&mut self, consumer_seq: u64) {
        // If the call has to be made again, the server takes back the deliveries after this one.
        let reader = self.first_request.reader.get_or_insert_default();
        reader.received = Some(consumer_seq);

        let mut grants = self.grants();
        grants.taken += 1;
        if grants.taken >= self.first_request.credit / GRANTS_PER_WINDOW {
            let grant = SubscribeRequest {
                credit: std::mem::take(&mut grants.taken),
                ..SubscribeRequest::default()
            };
            if let Some(sender) = &grants.sender {
                // If the call has ended, its responses say why.
                let _ = sender.send(grant);
            }
        }
    }
}

/// Makes a `Subscribe` call, and sends later grants to it instead of to the previous call.
fn open(channel: Channel, request: Request<CallState>) -> Opening<SubscribeResponse> {
    let (metadata, extensions, state) = request.into_parts();
    let (sender, requests) = mpsc::unbounded_channel();
    let _ = sender.send(state.first_request.clone());
    *state.grants() = Grants {
        sender: Some(sender),
        taken: 0,
    };

    let request = Request::from_parts(metadata, extensions, UnboundedReceiverStream::new(requests));
    let mut client =
        ConsumerServiceClient::new(channel).max_decoding_message_size(RESPONSE_BYTES_MAX);
    Box::pin(async move { client.subscribe(request).await })
}

/// Deliveries that the server pushes, from [`Consumer::subscribe`].
///
/// If its server fails, the subscription goes on at another one, and gets the deliveries that were
/// on their way. Closing or dropping it gives the deliveries that were not taken back to the
/// consumer.
pub struct Subscription {
    consumer: Consumer,
    /// This is `None` once the subscription is being closed.
    call: Option<SubscribeCall>,
    /// Deliveries that have arrived, and that the caller has not taken yet.
    ready: VecDeque<v1::Delivery>,
}

impl Subscription {
    /// Returns once a server has accepted the subscription.
    pub(super) async fn start(consumer: Consumer, window: u32) -> Result<Self> {
        let state = CallState {
            first_request: SubscribeRequest {
                consumer: consumer.reference(),
                reader: Some(new_reader()),
                credit: window,
            },
            grants: Arc::default(),
        };
        let mut call = ResumableCall::new(&consumer.0.client.servers, state, open);
        let ready = call.receive().await?.deliveries.into();
        Ok(Self {
            consumer,
            call: Some(call),
            ready,
        })
    }

    /// Waits for the next delivery. This is safe to cancel. After an error, calling it again makes
    /// another attempt.
    pub async fn next(&mut self) -> Result<Delivery> {
        let call = self.call.as_mut().ok_or_else(Error::stopped)?;
        let delivery = loop {
            match self.ready.pop_front() {
                Some(delivery) => break delivery,
                None => self.ready = call.receive().await?.deliveries.into(),
            }
        };
        call.request.note_taken(delivery.consumer_seq);
        Ok(Delivery::new(&self.consumer, delivery))
    }

    /// Ends the subscription. This returns once the queued acks are committed, and the deliveries
    /// that were not taken can go to other workers.
    pub async fn close(mut self) -> Result<()> {
        let given_back = match self.call.take() {
            Some(call) => give_back(self.consumer.clone(), call).await,
            None => Ok(()),
        };
        self.consumer.flush().await?;
        given_back
    }
}

/// Ends `call`, and asks the consumer to take back the deliveries that the caller has not taken.
async fn give_back(consumer: Consumer, mut call: SubscribeCall) -> Result<()> {
    let servers = &consumer.0.client.servers;

    // Wait for the server to end the call, after which it makes no more deliveries to this reader.
    call.request.grants().sender = None;
    let drain = async { while call.receive_from_current_call().await.is_some() {} };
    let _ = timeout_at(servers.deadline(), drain).await;

    let reader: Option<Reader> = call.request.first_request.reader;
    let request = AcknowledgeRequest {
        consumer: consumer.reference(),
        reader,
        ..AcknowledgeRequest::default()
    };
    rpc!(
        servers,
        Harmless,
        ConsumerServiceClient::acknowledge,
        request
    )
    .await?;
    Ok(())
}

impl Drop for Subscription {
    fn drop(&mut self) {
        if let Some(call) = self.call.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(give_back(self.consumer.clone(), call));
        }
    }
}
