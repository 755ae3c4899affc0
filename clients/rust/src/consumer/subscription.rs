//! Deliveries that the server pushes, as far as the subscription has given it credit.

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
    Result,
    resumable::{Opening, ResumableCall},
    servers::rpc,
};

/// Credit is given back in this many parts of the window.
const GRANTS_PER_WINDOW: u32 = 4;

/// The sending side of the present call. Its queue is bounded by the window.
#[derive(Default)]
struct Grants {
    sender: Option<mpsc::UnboundedSender<SubscribeRequest>>,
    /// Deliveries of this call that have been taken, and not yet made up for.
    taken: u32,
}

#[derive(Clone)]
struct Call {
    first: SubscribeRequest,
    grants: Arc<Mutex<Grants>>,
}

impl Call {
    fn grants(&self) -> std::sync::MutexGuard<'_, Grants> {
        self.grants.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn open(channel: Channel, request: Request<Call>) -> Opening<SubscribeResponse> {
    let request = request.map(|call| {
        let (sender, requests) = mpsc::unbounded_channel();
        let _ = sender.send(call.first.clone());
        *call.grants() = Grants {
            sender: Some(sender),
            taken: 0,
        };
        UnboundedReceiverStream::new(requests)
    });
    let mut client =
        ConsumerServiceClient::new(channel).max_decoding_message_size(RESPONSE_BYTES_MAX);
    Box::pin(async move { client.subscribe(request).await })
}

/// See [`Consumer::subscribe`]. After a failure it goes on elsewhere, and gets the deliveries that were on their way.
///
/// Closing or dropping it gives the deliveries that were not taken back to the consumer.
pub struct Subscription {
    consumer: Consumer,
    /// `None` once it is being closed.
    feed: Option<ResumableCall<Call, SubscribeResponse>>,
    ready: VecDeque<v1::Delivery>,
}

impl Subscription {
    pub(super) async fn start(consumer: Consumer, window: u32) -> Result<Self> {
        let first = SubscribeRequest {
            consumer: consumer.reference(),
            reader: Some(new_reader()),
            credit: window,
        };
        let mut feed = ResumableCall::new(
            &consumer.0.client.servers,
            Call {
                first,
                grants: Arc::default(),
            },
            open,
        );
        let ready = feed.receive().await?.deliveries.into();
        Ok(Self {
            consumer,
            feed: Some(feed),
            ready,
        })
    }

    /// Waits for the next delivery. It is safe to cancel, and after an error another call tries again.
    pub async fn next(&mut self) -> Result<Delivery> {
        let feed = self.feed.as_mut().ok_or_else(crate::Error::stopped)?;
        let delivery = loop {
            match self.ready.pop_front() {
                Some(delivery) => break delivery,
                None => self.ready = feed.receive().await?.deliveries.into(),
            }
        };
        let call = &mut feed.request;
        call.first.reader.get_or_insert_default().received = Some(delivery.consumer_seq);
        let mut grants = call.grants();
        grants.taken += 1;
        if grants.taken >= call.first.credit / GRANTS_PER_WINDOW {
            let grant = SubscribeRequest {
                credit: std::mem::take(&mut grants.taken),
                ..SubscribeRequest::default()
            };
            // If the call has ended, its responses say why.
            let _ = grants.sender.as_ref().map(|sender| sender.send(grant));
        }
        Ok(Delivery::new(&self.consumer, delivery))
    }

    /// Returns once the queued acks are committed, and what was not taken can be delivered to others.
    pub async fn close(mut self) -> Result<()> {
        let given_back = give_back(self.consumer.clone(), self.feed.take()).await;
        self.consumer.flush().await.and(given_back)
    }
}

async fn give_back(
    consumer: Consumer,
    feed: Option<ResumableCall<Call, SubscribeResponse>>,
) -> Result<()> {
    let (Some(mut feed), servers) = (feed, &consumer.0.client.servers) else {
        return Ok(());
    };
    feed.request.grants().sender = None;
    // Once the server has ended the call, it makes no more deliveries to this reader.
    let _ = timeout_at(servers.deadline(), async {
        while feed.receive_here().await.is_some() {}
    })
    .await;
    let reader: Option<Reader> = feed.request.first.reader;
    let request = AcknowledgeRequest {
        consumer: consumer.reference(),
        acks: Vec::new(),
        reader,
    };
    rpc!(
        servers,
        Harmless,
        ConsumerServiceClient::acknowledge,
        request
    )
    .await
    .map(drop)
}

impl Drop for Subscription {
    fn drop(&mut self) {
        if let (Some(feed), Ok(runtime)) = (self.feed.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(give_back(self.consumer.clone(), Some(feed)));
        }
    }
}
