package process

// Alive returns the error that /healthz reports on the health port. The error is for the operator only.
func (p *Process) Alive() error { return p.health.alive() }

// Ready returns the error that /readyz reports on the health port. The error is for the operator only.
func (p *Process) Ready() error { return p.health.ready() }
