# Mounts the stopped root's volume, for `ringhaul admin restore`. See docs/deploy.md.
apiVersion: v1
kind: Pod
metadata:
  name: ringhaul-restore
spec:
  restartPolicy: Never
  terminationGracePeriodSeconds: 1
  enableServiceLinks: false
  automountServiceAccountToken: false
  securityContext:
    runAsNonRoot: true
    runAsUser: 10001
    runAsGroup: 10001
    fsGroup: 10001
    fsGroupChangePolicy: OnRootMismatch
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: restore
      image: registry.example/ringhaul:0.1.0 # As in kustomization.yaml.
      command: [sleep, "3600"]
      env:
        - {name: RINGHAUL_NAME, value: ringhaul-root-0}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
      volumeMounts:
        - {name: state, mountPath: /var/lib/ringhaul}
  volumes:
    - {name: state, persistentVolumeClaim: {claimName: state-ringhaul-root-0}}
