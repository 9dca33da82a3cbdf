package store

import (
	"cmp"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// APIPrefix returns the start of the subjects of the JetStream API, with its last dot. It depends on the
// connection's JetStream domain or API prefix.
func APIPrefix(js jetstream.JetStream) string {
	options := js.Options()
	if options.Domain != "" {
		return "$JS." + options.Domain + ".API."
	}
	return strings.TrimSuffix(cmp.Or(options.APIPrefix, jetstream.DefaultAPIPrefix), ".") + "."
}

// routed returns msg with the subject on which it reaches its stream. A leaf node does not pass the subjects of
// buckets to another domain, so they go under the API prefix, which the server removes.
func routed(js jetstream.JetStream, msg *nats.Msg) *nats.Msg {
	if !strings.HasPrefix(msg.Subject, "$KV.") {
		return msg
	}
	prefix := APIPrefix(js)
	if prefix == jetstream.DefaultAPIPrefix {
		return msg
	}
	return &nats.Msg{Subject: prefix + msg.Subject, Header: msg.Header, Data: msg.Data}
}
