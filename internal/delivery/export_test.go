package delivery

// WithMaxUnfinished lowers the bound on an ordered endpoint's unfinished deliveries, so that a test can reach it.
func (e Endpoints) WithMaxUnfinished(n int) Endpoints {
	e.maxUnfinished = n
	return e
}

// WithMaxStopped lowers the number of tasks that wait for the circuit breaker, so that a test can reach it.
func (e Endpoints) WithMaxStopped(n int) Endpoints {
	e.maxStopped = n
	return e
}

// InUse returns how much of all its pools the engine's endpoints have.
func (e *Engine) InUse() int64 {
	c := e.shared.capacity
	return c.requests.used.Load() + c.sending.used.Load() + c.bodies.used.Load() + c.tracking.used.Load()
}
