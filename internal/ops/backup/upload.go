package backup

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/klauspost/compress/s2"
	"github.com/nats-io/nats-server/v2/server/archive"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

const (
	// blockSize is how many bytes of messages one request carries. The server gives up on an upload if a request
	// takes it five seconds, and it may sync its disk for each message.
	blockSize = 32 << 10
	// finishLimit is how long the server may take to open a stream once it has all the messages.
	finishLimit = 10 * time.Minute
)

// uploadState is the part of a stream's state that the server needs before the messages.
type uploadState struct {
	Messages uint64 `json:"messages"`
	Bytes    int64  `json:"bytes"`
	First    uint64 `json:"first_seq"`
	Last     uint64 `json:"last_seq"`
}

type uploadRequest struct {
	Config jetstream.StreamConfig `json:"config"`
	State  uploadState            `json:"state"`
}

type uploadResponse struct {
	Error *jetstream.APIError `json:"error"`
	// Subject is where the archive is to be sent.
	Subject string `json:"deliver_subject"`
}

// upload creates a stream through the server's restore API, which is the only way to store a message with a given
// sequence and time. The API takes an s2-compressed archive of the stream's state, its messages, and an empty entry.
func (r *Restore) upload(ctx context.Context, js jetstream.JetStream, s *Section, config jetstream.StreamConfig) error {
	state := uploadState{Messages: s.Messages, Bytes: s.Bytes, First: s.First, Last: s.Last}
	if s.Last == 0 {
		state.First = 0
	}
	text, err := json.Marshal(uploadRequest{Config: config, State: state})
	if err != nil {
		return fmt.Errorf("encode the request: %w", err)
	}
	nc := js.Conn()
	accepted, err := request(ctx, nc, store.APIPrefix(js)+"STREAM.RESTORE."+config.Name, text, outageLimit)
	if err != nil {
		return err
	}
	compressor := s2.NewWriter(writerFunc(func(block []byte) (int, error) {
		if len(block) == 0 {
			return 0, nil // an empty request would end the upload
		}
		_, err := request(ctx, nc, accepted.Subject, block, outageLimit)
		return len(block), err
	}), s2.WriterBlockSize(blockSize), s2.WriterConcurrency(1))
	if err := r.writeArchive(ctx, archive.NewWriter(compressor), s, state); err != nil {
		return err
	}
	if err := compressor.Close(); err != nil {
		return err
	}
	_, err = request(ctx, nc, accepted.Subject, nil, finishLimit)
	return err
}

func (r *Restore) writeArchive(ctx context.Context, entries *archive.Writer, s *Section, state uploadState) error {
	text, err := json.Marshal(state)
	if err != nil {
		return fmt.Errorf("encode the state: %w", err)
	}
	stateEntry := message{subject: "state.json", stored: r.file.Taken, data: text}
	if err := stateEntry.writeTo(entries); err != nil {
		return err
	}
	if err := r.file.read(ctx, s, "Restoring", r.progress, func(m message) error { return m.writeTo(entries) }); err != nil {
		return err
	}
	return entries.WriteHeader(&archive.Header{})
}

// request makes one request of an upload. The server responds to a part of the archive with an empty message.
func request(ctx context.Context, nc *nats.Conn, subject string, body []byte, limit time.Duration) (response uploadResponse, err error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	reply, err := nc.RequestWithContext(ctx, subject, body)
	// In a cluster, the server that we are connected to learns of an upload's subject a moment after we do. A request
	// without responders has reached no one, so it can be sent again.
	for deadline := time.Now().Add(store.RequestTimeout); errors.Is(err, nats.ErrNoResponders) && time.Now().Before(deadline); {
		backoff.Sleep(ctx, 20*time.Millisecond)
		reply, err = nc.RequestWithContext(ctx, subject, body)
	}
	if errors.Is(err, nats.ErrNoResponders) {
		return response, errors.New("the server has given up on the upload, or has stopped; its log says why")
	}
	if err != nil {
		return response, fmt.Errorf("send to NATS: %w", err)
	}
	if len(reply.Data) == 0 {
		return response, nil
	}
	if err := json.Unmarshal(reply.Data, &response); err != nil {
		return response, fmt.Errorf("read the server's response: %w", err)
	}
	if response.Error == nil {
		return response, nil
	}
	const accountFull, serverFull, noPeers jetstream.ErrorCode = 10002, 10047, 10005
	switch response.Error.ErrorCode {
	case accountFull, serverFull, noPeers:
		return response, fmt.Errorf("%w; NATS needs LEDGERHOOK_REPLICAS nodes, each with room for the messages and for the log's "+
			"size limit, which LEDGERHOOK_MAX_BYTES changes", response.Error)
	default:
		return response, response.Error
	}
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }
