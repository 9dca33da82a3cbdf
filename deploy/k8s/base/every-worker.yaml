# Every service but api, which waits for longer.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  # A pod that crashes just after it has become ready must not replace one that works.
  minReadySeconds: 15
  # A rollout counts as failed once no new pod has become ready for this long. It must be above minReadySeconds.
  progressDeadlineSeconds: 915
