//! One span for each decision, as a child of the caller's. `collector` sets up TLS for the
//! exporter.

mod collector;

use std::time::Duration;

use http::HeaderMap;
use opentelemetry::propagation::{Extractor, TextMapPropagator};
use opentelemetry::trace::{Span as _, SpanKind, Status, Tracer, TracerProvider};
use opentelemetry::{Context, KeyValue};
use opentelemetry_otlp::SpanExporter;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{Sampler, SdkTracer, SdkTracerProvider};

pub use self::collector::TlsCollector;
use crate::limiter::{Error, Verdict};
use crate::policy::{Request, SafeText};

/// End users write the trace headers, and a span that waits to be sent holds its `tracestate`.
const MAX_HEADER_BYTES: usize = 2048;

/// Starts spans, and exports them over OTLP.
pub struct Traces {
    provider: SdkTracerProvider,
    tracer: SdkTracer,
}

/// These settings win over the standard OpenTelemetry variables.
#[derive(Clone, Debug, Default)]
pub struct TraceSettings {
    /// These become attributes of the resource.
    pub service: Vec<(&'static str, String)>,
    /// This applies to calls that come with no trace.
    pub sampling_rate: Option<f64>,
    pub is_grpc: Option<bool>,
}

/// The span of one decision.
pub struct Span(opentelemetry_sdk::trace::Span);

impl Traces {
    /// The SDK takes its endpoint, protocol, sampler and the rest from the standard variables. Spans
    /// go to a bounded queue that a thread of its own empties.
    pub fn start(settings: TraceSettings, tls: Option<TlsCollector>) -> anyhow::Result<Self> {
        let exporter = match (tls, settings.is_grpc) {
            (Some(collector), _) => collector.exporter()?,
            (None, Some(true)) => SpanExporter::builder().with_tonic().build()?,
            (None, Some(false)) => SpanExporter::builder().with_http().build()?,
            (None, None) => SpanExporter::builder().build()?,
        };
        let service = settings.service.into_iter().filter(|(_, value)| !value.is_empty());
        let resource = Resource::builder()
            .with_attributes(service.map(|(key, value)| KeyValue::new(key, value)));
        let mut provider = SdkTracerProvider::builder()
            .with_batch_exporter(exporter)
            .with_resource(resource.build());
        if let Some(rate) = settings.sampling_rate {
            provider = provider
                .with_sampler(Sampler::ParentBased(Box::new(Sampler::TraceIdRatioBased(rate))));
        }
        let provider = provider.build();
        Ok(Self { tracer: provider.tracer("weir"), provider })
    }

    /// Descriptor values are left out: they may be personal, or secret.
    pub fn span(&self, request: &Request, headers: &HeaderMap) -> Span {
        let parent =
            TraceContextPropagator::new().extract_with_context(&Context::new(), &Headers(headers));
        let mut span = self
            .tracer
            .span_builder("ShouldRateLimit")
            .with_kind(SpanKind::Server)
            .start_with_context(&self.tracer, &parent);
        if span.is_recording() {
            span.set_attributes([
                KeyValue::new("ratelimit.domain", SafeText::public(&request.domain).to_string()),
                KeyValue::new("ratelimit.descriptors", request.descriptors.len() as i64),
            ]);
        }
        Span(span)
    }

    /// Blocks until the spans that are waiting have gone, or the time is up.
    pub fn flush(&self, timeout: Duration) {
        let _ = self.provider.shutdown_with_timeout(timeout);
    }
}

impl Span {
    pub fn end(mut self, verdict: &Result<Verdict, Error>) {
        match verdict {
            Ok(verdict) => self.0.set_attribute(KeyValue::new(
                "ratelimit.code",
                if verdict.is_denied() { "OVER_LIMIT" } else { "OK" },
            )),
            Err(error) => {
                self.0.set_status(Status::error(SafeText::public(error.to_string()).to_string()))
            }
        }
    }
}

struct Headers<'a>(&'a HeaderMap);

impl Extractor for Headers<'_> {
    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).filter(|value| value.len() <= MAX_HEADER_BYTES)?.to_str().ok()
    }

    fn keys(&self) -> Vec<&str> {
        self.0.keys().map(http::HeaderName::as_str).collect()
    }
}
