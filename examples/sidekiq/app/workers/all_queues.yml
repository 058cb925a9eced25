---
- :name: mailers
  :worker_name: SendWelcome
  :urgency: :high
  :resource_boundary: :unknown
- :name: text
  :worker_name: CountWords
  :urgency: :high
  :resource_boundary: :cpu
- :name: cronjob:digest
  :worker_name: SendDigest
  :urgency: :low
  :resource_boundary: :unknown
