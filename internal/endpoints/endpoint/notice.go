package endpoint

import "time"

// NoticeSource is the source of the events that Ledgerhook publishes about endpoints, in the tenant system.
const NoticeSource = "ledgerhook/endpoints"

// DeliveryFailed is the type of the notice that deliveries have run out of attempts.
const DeliveryFailed = "delivery.failed"

// NoticeType returns the type of the notice that an endpoint is Failing, Disabled or Recovered.
func (s State) NoticeType() string { return "endpoint." + string(s) }

// NoticeData is the data of a notice about a change of state.
type NoticeData struct {
	Endpoint string `json:"endpoint_id"`
	Kind     Kind   `json:"kind"`
	Tenant   string `json:"tenant"`
	Reason   string `json:"reason"`
}

// FailureData is the data of a DeliveryFailed notice. Its Reason is that of the latest failure.
type FailureData struct {
	NoticeData
	// Count is how many deliveries have run out of attempts since the previous notice about the endpoint.
	Count int `json:"count"`
	// First and Last are when the earliest and the latest of their final attempts began.
	First time.Time `json:"first_failed_at"`
	Last  time.Time `json:"last_failed_at"`
	// Sequence, WebhookID and Type name the event that failed last.
	Sequence  uint64 `json:"last_sequence"`
	WebhookID string `json:"last_webhook_id"`
	Type      string `json:"last_type"`
}
