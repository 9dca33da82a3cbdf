package process

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

// How long a client may take to send its headers, and its whole request.
const (
	headerTimeout = 5 * time.Second
	readTimeout   = 20 * time.Second
)

// A Server is an HTTP server on which every read and write has a time limit.
type Server struct {
	// Address is the host and port in use.
	Address string

	server *http.Server
	done   chan struct{}
}

// Listen starts to serve handler on address. key is the name of the setting that address came from, which an error
// mentions.
func Listen(ctx context.Context, key string, address settings.Address, handler http.Handler, log *slog.Logger) (*Server, error) {
	listener, err := new(net.ListenConfig).Listen(context.WithoutCancel(ctx), "tcp", string(address))
	if err != nil {
		return nil, fmt.Errorf("%s%s: %w", settings.Prefix, key, err)
	}
	return Serve(listener, handler, log), nil
}

// Serve starts to serve handler on listener. The Server takes ownership of listener, and closes it.
func Serve(listener net.Listener, handler http.Handler, log *slog.Logger) *Server {
	s := &Server{Address: listener.Addr().String(), done: make(chan struct{}), server: &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: headerTimeout,
		ReadTimeout:       readTimeout,
		WriteTimeout:      time.Minute,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}}
	go func() {
		defer close(s.done)
		if err := s.server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			log.Error("the HTTP server has stopped", "address", s.Address, "error", err)
		}
	}()
	return s
}

// Serving returns an error once the server has stopped.
func (s *Server) Serving() error {
	select {
	case <-s.done:
		return errors.New("the HTTP server has stopped")
	default:
		return nil
	}
}

// Close stops listening, and gives the requests in progress 30 seconds to finish.
func (s *Server) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	if s.server.Shutdown(ctx) != nil {
		_ = s.server.Close() // cutting them off is all that is left
	}
	<-s.done
}

// TakeTime extends a request's read and write timeouts to an hour, for work that may read the whole event log.
func TakeTime(w http.ResponseWriter) {
	control, deadline := http.NewResponseController(w), time.Now().Add(time.Hour)
	_ = errors.Join(control.SetReadDeadline(deadline), control.SetWriteDeadline(deadline)) // at worst the usual limits apply
}
