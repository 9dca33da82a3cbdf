resources: [../everything]
components: [../../../k8s/components/only-nats]
