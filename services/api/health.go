package api

import (
	"fmt"
	"net/http"
)

// healthRoutes serves the process's probes on the API's port, for an ingress or a load balancer. Anyone can call them,
// so unlike those of the health port they never give a reason.
func healthRoutes(r *router) {
	probe := func(check func() error) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Cache-Control", "no-store")
			if check() != nil {
				http.Error(w, "not ready", http.StatusServiceUnavailable)
				return
			}
			fmt.Fprintln(w, "ok")
		}
	}
	r.mux.Handle("GET /healthz", probe(r.process.Alive))
	r.mux.Handle("GET /readyz", probe(r.process.Ready))
}
